"""The optimisers that a training recipe can name: Adam and Muon."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import nn

_MAX_IMAGE_CHANNELS = 4  # a layer with at most this many inputs or outputs reads or writes the image itself


def _build_adam(module: nn.Module, lr: float, momentum: float | None, fused: bool) -> torch.optim.Optimizer:
    """Build Adam for the trainable weights, without weight decay. `momentum` is β₁, and defaults to 0.9."""
    weights = [weight for weight in module.parameters() if weight.requires_grad]
    return torch.optim.AdamW(weights, lr, betas=(momentum or 0.9, 0.999), weight_decay=0.0, fused=fused)


def _find_hidden_weights(module: nn.Module) -> set[nn.Parameter]:
    """Return the weights that Muon orthogonalises: all matrices but embeddings, and the first and last layers."""
    embeddings = {layer.weight for layer in module.modules() if isinstance(layer, nn.Embedding)}
    return {w for w in module.parameters() if w.ndim > 1 and min(w.shape[:2]) > _MAX_IMAGE_CHANNELS} - embeddings


def count_state_bytes(module: nn.Module, optimizer: str) -> int:
    """Return the size of the `optimizer`'s state: two moments of each trained weight, or one where Muon steps."""
    hidden = _find_hidden_weights(module) if optimizer == "muon" else set()
    return sum(weight.nbytes * (1 if weight in hidden else 2) for weight in module.parameters() if weight.requires_grad)


def _build_muon(module: nn.Module, lr: float, momentum: float | None, fused: bool) -> torch.optim.Optimizer:
    """Build timm's Muon for the hidden weights, with Adam for biases, norms, embeddings, and first and last layers."""
    from timm.optim import muon

    is_reduced = any(
        getattr(getattr(part, "precision", None), "dtype", None) == torch.bfloat16 for part in module.modules()
    )

    class Muon(muon.Muon):
        """timm's Muon optimiser, changed to orthogonalise its updates in float32 unless bfloat16 is fast."""

        def step(self, closure: Any = None) -> Any:
            """Take timm's Muon step, with its orthogonalisation in float32 on a CPU that trains in that."""
            if self.param_groups[0]["params"][0].is_cuda or is_reduced:
                return super().step(closure)
            # timm has no setting for the bf16 in which it orthogonalises, and most CPUs are slow at that.
            original = muon.zeropower_via_newtonschulz
            muon.zeropower_via_newtonschulz = partial(original, dtype=torch.float32)
            try:
                return super().step(closure)
            finally:
                muon.zeropower_via_newtonschulz = original

    weights, hidden = [weight for weight in module.parameters() if weight.requires_grad], _find_hidden_weights(module)
    groups = [
        {"params": [weight for weight in weights if weight in hidden], "use_fallback": False},
        {"params": [weight for weight in weights if weight not in hidden], "use_fallback": True},
    ]
    groups = [group for group in groups if group["params"]]
    return Muon(groups, lr, momentum=momentum or 0.9, nesterov=True, betas=(momentum or 0.9, 0.95))


def set_learning_rate(optimizer: torch.optim.Optimizer, lr: float, hidden_lr: float) -> None:
    """Set the rate of Muon's hidden weights to `hidden_lr`, and that of all other weights to `lr`."""
    for group in optimizer.param_groups:
        group["lr"] = lr if group.get("use_fallback", True) else hidden_lr


OPTIMIZERS: dict[str, Callable[[nn.Module, float, float | None, bool], torch.optim.Optimizer]] = {
    "adam": _build_adam,
    "muon": _build_muon,
}
