"""A network's last layer, where its output is linear in that layer's weights.

It is found by running the network, so nothing depends on how its layers are named.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from rfdistill.models.network import Network
from rfdistill.runtime.hardware import full_precision


@dataclass(frozen=True)
class LinearHead:
    """The layer's output, as rows (pixels or tokens) of channels, is `rows(input) @ coefficients`.

    Output element `places[i, j]` is the layer's channel `channels[j]` in its row `used[i]`: between the two, a network
    may fold patches into an image, crop it, or drop channels.
    """

    name: str
    used_rows: Tensor
    channels: Tensor
    places: Tensor

    def get_layer(self, network: Network) -> nn.Module:
        return network.module.get_submodule(self.name)

    def get_coefficients(self, network: Network) -> Tensor:
        """`[features, channels]`, with the bias last."""
        return _matrix(self.get_layer(network))[:, self.channels]

    @torch.no_grad()
    def with_coefficients(self, network: Network, coefficients: Tensor) -> Network:
        changed = network.clone()
        layer = self.get_layer(changed)
        weight, bias = _weights(layer)
        values = coefficients.T.to(weight)
        weight[self.channels] = values[:, : weight[0].numel()].reshape(-1, *weight.shape[1:])
        if bias is not None:
            bias[self.channels] = values[:, -1]
        return changed

    def to_features(self, network: Network, hidden: Tensor) -> Tensor:
        """The layer's input → `[B, rows, features]`."""
        return _rows(self.get_layer(network), hidden)[:, self.used_rows]

    def to_targets(self, images: Tensor) -> Tensor:
        """Anything of the output's shape → `[B, rows, channels]`."""
        return images.flatten(1)[:, self.places]


@torch.no_grad()
def find_head(network: Network, shape: tuple[int, ...]) -> LinearHead | None:
    """None if the output is anything but one linear layer's or convolution's, rearranged."""
    network, device = network.in_float32(), network.device
    x = torch.randn(1, *shape, generator=torch.Generator().manual_seed(0)).to(device)
    arguments = x, x.new_full((1,), 0.5), torch.zeros(1, dtype=torch.long, device=device)
    calls: list[tuple[str, nn.Module, Tensor, Tensor]] = []
    hooks = [
        layer.register_forward_hook(lambda layer, given, out, name=name: calls.append((name, layer, given[0], out)))
        for name, layer in network.module.named_modules()
        if is_linear_layer(layer)
    ]
    with full_precision():
        output = network.raw_output(*arguments)
    for hook in hooks:
        hook.remove()
    if not calls or [call[0] for call in calls].count(calls[-1][0]) > 1:
        return None
    name, layer, hidden, own = calls[-1]

    # With its elements' numbers in place of the layer's output, the network's output says where each one goes.
    numbers = torch.arange(own.numel(), device=device, dtype=own.dtype)
    channels = len(_weights(layer)[0])
    numbered = numbers.reshape(own.shape) if _weights(layer)[0].ndim == 2 else _channels_first(numbers, own)
    with layer.register_forward_hook(lambda *_: numbered.clone()):
        sources = network.raw_output(*arguments).flatten()
    if not torch.isin(sources, numbers).all() or len(sources.unique()) < len(sources):
        return None
    used, kept = (sources.long() // channels).unique(), (sources.long() % channels).unique()
    if len(used) * len(kept) != len(sources):
        return None
    head = LinearHead(name, used, kept, sources.argsort().reshape(len(used), len(kept)))
    rows = _rows(layer, hidden)
    if rows.shape[1] * channels != own.numel():
        return None
    rebuilt = rows[:, used].double() @ head.get_coefficients(network).double()
    return head if torch.allclose(rebuilt, head.to_targets(output).double(), atol=1e-3, rtol=1e-3) else None


def _channels_first(numbers: Tensor, like: Tensor) -> Tensor:
    return numbers.reshape(1, *like.shape[2:], like.shape[1]).movedim(-1, 1).contiguous()


def is_linear_layer(layer: nn.Module) -> bool:
    """By its weights, since many projects write their own `Linear` and `Conv2d`."""
    weight = dict(layer.named_parameters(recurse=False)).get("weight")
    plain = not isinstance(layer, nn.Embedding) and getattr(layer, "groups", 1) == 1
    return plain and weight is not None and weight.ndim in (2, 4)


def _weights(layer: nn.Module) -> tuple[Tensor, Tensor | None]:
    """Views, with the output channel first."""
    weight = layer.get_parameter("weight")
    return weight.transpose(0, 1) if isinstance(layer, nn.ConvTranspose2d) else weight, getattr(layer, "bias", None)


def _matrix(layer: nn.Module) -> Tensor:
    weight, bias = _weights(layer)
    return torch.cat([weight.flatten(1), *([] if bias is None else [bias[:, None]])], 1).T.detach()


def _rows(layer: nn.Module, hidden: Tensor) -> Tensor:
    weight, bias = _weights(layer)
    size = weight[0].numel()
    if weight.ndim == 2:
        rows = hidden.reshape(len(hidden), -1, size)
    elif isinstance(layer, nn.Conv2d) and layer.padding_mode == "zeros" and not isinstance(layer.padding, str):
        rows = F.unfold(hidden, layer.kernel_size, layer.dilation, layer.padding, layer.stride).mT
    else:
        # Any other convolution gives its own patches when its kernels are the unit vectors.
        units = torch.eye(size, device=hidden.device).reshape(size, *weight.shape[1:])
        weights = {"weight": units.transpose(0, 1) if isinstance(layer, nn.ConvTranspose2d) else units}
        weights |= {} if bias is None else {"bias": units.new_zeros(size)}
        rows = torch.func.functional_call(layer, weights, (hidden,)).flatten(2).mT
    return rows if bias is None else F.pad(rows, (0, 1), value=1.0)
