"""The one Lightning module. Teacher, student, fine-tune and fold differ only in target and starting weights."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor
from torch.nn.functional import mse_loss
from torch.optim.swa_utils import get_ema_multi_avg_fn

from rfdistill.flow import keys
from rfdistill.flow.fields import Field
from rfdistill.flow.path import Interpolant
from rfdistill.models.unet import UNetField
from rfdistill.runtime import ranks
from rfdistill.settings.experiment import Recipe


@dataclass(frozen=True)
class Target:
    """The mixed target (1 − ξ)u + ξ·v(x, t). With no teacher v it is the true velocity; ξ = 1 distils."""

    teacher: Field | None = None
    xi: float = 1.0

    @torch.no_grad()
    def __call__(self, batch: Interpolant) -> Tensor:
        if self.teacher is None:
            return batch.u
        return torch.lerp(batch.u, self.teacher(batch.x, batch.t, batch.labels), self.xi)


def learning_rate(recipe: Recipe, step: int) -> float:
    rising = (step + 1) / recipe.warmup if recipe.warmup else 1.0
    falling = (1 - step / recipe.steps) / recipe.decay if recipe.decay else 1.0
    return recipe.lr * min(1.0, rising, falling)


def ema_decay(recipe: Recipe, step: int) -> float:
    """Warmed up, so that the average of a short run is not mostly its initial weights."""
    return min(recipe.ema, (1 + step) / (10 + step))


class Regression(LightningModule):
    """Fits `scale`·field to `target`. What comes out is `average`, the EMA of the weights.

    Rate, decay and dropout are functions of `step`, so `snapshot` is all that an exact restart needs.
    The target's networks are no submodules: they stay frozen, and out of DDP and of checkpoints.
    """

    def __init__(
        self,
        start: UNetField,
        target: Callable[[Interpolant], Tensor],
        recipe: Recipe,
        key: keys.Key,
        scale: float = 1.0,
    ) -> None:
        super().__init__()
        self.field = start.clone().requires_grad_(True).train()
        self.average = start.clone().frozen()
        self.target, self.recipe, self.key, self.scale = target, recipe, key, scale
        self.step = 0
        self._pairs = list(self.average.parameters()), list(self.field.parameters())
        # Lightning cannot clip for a fused optimiser under a gradient scaler.
        fused = start.speed.dtype != torch.float16
        self._optimizer = torch.optim.AdamW(self._pairs[1], recipe.lr, weight_decay=0.0, fused=fused)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self._optimizer

    def training_step(self, batch: Interpolant, index: int) -> Tensor:
        self._seed_dropout()
        self._optimizer.param_groups[0]["lr"] = learning_rate(self.recipe, self.step)
        return mse_loss(self.scale * self.field(batch.x, batch.t, batch.labels), self.target(batch))

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        get_ema_multi_avg_fn(ema_decay(self.recipe, self.step))(*self._pairs, None)
        self.step += 1

    def validation_step(self, batch: Interpolant, index: int) -> None:
        """Lightning runs no validation loop without this hook. The ξ callback does the work."""

    def snapshot(self) -> dict[str, Any]:
        return {"step": self.step, "weights": self.state_dict(), "optimizer": self._optimizer.state_dict()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.load_state_dict(snapshot["weights"])
        self._optimizer.load_state_dict(snapshot["optimizer"])
        # A fused optimiser needs its state in the weights' memory layout, which depends on the device.
        for weight, state in self._optimizer.state.items():
            for name in ("exp_avg", "exp_avg_sq"):
                state[name] = torch.empty_like(weight).copy_(state[name])
        self.step = snapshot["step"]

    def _seed_dropout(self) -> None:
        seed = keys.seed_of((*self.key, "dropout", self.step, ranks.rank()))
        torch.default_generator.manual_seed(seed)
        if self.device.type == "cuda":
            torch.cuda.manual_seed(seed)
