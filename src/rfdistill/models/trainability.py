"""Testing, before any training, that a user's network can be copied, differentiated and saved."""

import io

import torch
from torch import Tensor
from torch.nn.modules.module import register_module_forward_pre_hook

from rfdistill.errors import UserError, describe_user_error, require
from rfdistill.models.network import Network


def check_trainable(network: Network, shape: tuple[int, ...], through_input: bool = False) -> None:
    """Raise `UserError` unless a copy of `network` can be trained on points of `shape`, and stored.

    `through_input` asks for gradients with respect to the image too, as backpropagation through a sampler needs.
    """
    if network.adapter.is_builtin:
        return
    name = type(network.module).__name__
    copy, called = network.in_float32().clone().unfreeze(from_scratch=False), set()
    try:
        with register_module_forward_pre_hook(lambda layer, _: called.add(layer)):
            _backpropagate(copy, shape, through_input=False)
    except Exception as error:  # a user's code can raise anything
        raise network.adapter.give_up(
            f"{name} cannot be trained, because no gradient reaches its weights ({describe_user_error(error)}). "
            "If its forward runs under no_grad, call the method that you train with."
        ) from error
    unreached = [weight for weight in copy.parameters() if weight.grad is None]
    foreign = [weight for layer in called - set(copy.modules()) for weight in layer.parameters(recurse=False)]
    require(
        not any(weight.cpu().equal(twin.cpu()) for weight in foreign for twin in unreached),
        f"A copy of {name} still uses the original's weights, as when a lambda or a hook holds on to self: "
        "make that a method or a submodule.",
    )
    if through_input:
        try:
            _backpropagate(copy, shape, through_input=True)
        except Exception as error:
            raise UserError(
                f"Matching needs the gradient of {name} with respect to its image, and there is none "
                f"({describe_user_error(error)}): set improve.corrections=[paths]"
            ) from error
    try:
        torch.save(copy.module.state_dict(), stored := io.BytesIO())
        stored.seek(0)
        copy.module.load_state_dict(torch.load(stored, weights_only=True))
    except Exception as error:
        raise UserError(
            f"The state_dict of {name} cannot be saved and loaded again ({describe_user_error(error)}): "
            "keep only tensors in it."
        ) from error


def with_input_gradients(network: Network, shape: tuple[int, ...]) -> Network:
    """Return the frozen `network`, or a copy whose weights take gradients if it cannot run backward without.

    Blocks that recompute their activations by hand, as in ADM's U-Net, always ask for their weights' gradients.
    """
    try:
        if not network.adapter.is_builtin:
            _backpropagate(network, shape, through_input=True)
    except Exception:
        return network.clone().unfreeze(from_scratch=False).eval()
    return network


@torch.enable_grad()
def _backpropagate(network: Network, shape: tuple[int, ...], through_input: bool) -> None:
    """Run `network` forward and backward on two rows of noise. Raises whatever the module does."""
    x: Tensor = torch.randn(2, *shape, generator=torch.Generator().manual_seed(0)).to(network.device)
    with torch.random.fork_rng(devices=[]):
        labels = network.make_stand_in(x)
        network(x.requires_grad_(through_input), x.new_full((2,), 0.5), labels).square().mean().backward()
    if through_input and x.grad is None:
        raise RuntimeError("it detaches the image")
