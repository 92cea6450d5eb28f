"""Repeating a network's call in the backward pass, in place of keeping its activations."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from rfdistill.runtime import ranks


def call_recomputed(call: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """Return `call(*arguments)`, which uses weights that are being trained, and keep nothing for its backward pass.

    Where a loss makes several calls, autograd sums their gradients apart from `.grad`, in one more copy of the weights.
    The reentrant form adds each call's straight into `.grad`. DDP allows only one such addition, and so goes without.
    """
    if ranks.get_world_size() > 1:
        return checkpoint(call, *arguments, use_reentrant=False)
    anchor = torch.empty(0, requires_grad=True)  # that form looks only at its inputs to decide on a backward pass
    return checkpoint(lambda _, *inputs: call(*inputs), anchor, *arguments, use_reentrant=True)
