"""The optimisers, by name."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import nn

_THIN = 4  # channels: a layer with no more reads or writes the image itself


def _adam(module: nn.Module, lr: float, momentum: float | None, fused: bool) -> torch.optim.Optimizer:
    weights = [weight for weight in module.parameters() if weight.requires_grad]
    return torch.optim.AdamW(weights, lr, (momentum or 0.9, 0.999), weight_decay=0.0, fused=fused)


def _muon(module: nn.Module, lr: float, momentum: float | None, fused: bool) -> torch.optim.Optimizer:
    """timm's, with Adam for biases, norms, embeddings, and the first and last layers."""
    from timm.optim import muon

    class Muon(muon.Muon):
        def step(self, closure: Any = None) -> Any:
            if self.param_groups[0]["params"][0].is_cuda:
                return super().step(closure)
            # timm has no setting for the bf16 in which it orthogonalises, and most CPUs are slow at that.
            own = muon.zeropower_via_newtonschulz
            muon.zeropower_via_newtonschulz = partial(own, dtype=torch.float32)
            try:
                return super().step(closure)
            finally:
                muon.zeropower_via_newtonschulz = own

    tables = {layer.weight for layer in module.modules() if isinstance(layer, nn.Embedding)}
    weights = [weight for weight in module.parameters() if weight.requires_grad]
    hidden = {weight for weight in weights if weight.ndim > 1 and min(weight.shape[:2]) > _THIN} - tables
    groups = [
        {"params": [weight for weight in weights if (weight in hidden) == orthogonal], "use_fallback": not orthogonal}
        for orthogonal in (True, False)
    ]
    groups = [group for group in groups if group["params"]]
    return Muon(groups, lr, momentum=momentum or 0.9, nesterov=True, betas=(momentum or 0.9, 0.95))


OPTIMIZERS: dict[str, Callable[[nn.Module, float, float | None, bool], torch.optim.Optimizer]] = {
    "adam": _adam,
    "muon": _muon,
}
