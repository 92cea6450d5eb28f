"""Copying a user's module, also where `copy.deepcopy` refuses."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

Module = TypeVar("Module", bound=nn.Module)


def copy_module(module: Module, shared: Sequence[Tensor] = ()) -> Module:
    """Return a deep copy of `module`, but for the `shared` weights and what cannot be copied, such as a lock."""
    kept: dict[int, Any] = {id(weight): weight for weight in shared}
    with _DetachComputedTensors():
        try:
            return copy.deepcopy(module, dict(kept))
        except Exception:
            attributes = (
                value for layer in module.modules() for key, value in vars(layer).items() if key != "_modules"
            )
            layers = {id(layer): layer for layer in module.modules()}
            return copy.deepcopy(
                module, kept | {id(value): value for value in attributes if not _can_copy(value, layers)}
            )


def _can_copy(value: Any, shared: dict[int, Any]) -> bool:
    """Say whether `value` can be deep-copied, without following its references to the `shared` objects."""
    try:
        copy.deepcopy(value, dict(shared))
    except Exception:
        return False
    return True


class _DetachComputedTensors(TorchFunctionMode):
    """Lets `deepcopy` copy tensors that are part of a graph, such as the weight that `weight_norm` computes."""

    def __torch_function__(self, func: Callable, types: Any, args: Sequence = (), kwargs: dict | None = None) -> Any:
        """Run a torch function as it is, but answer the deep copy of a computed tensor with a detached clone."""
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))
