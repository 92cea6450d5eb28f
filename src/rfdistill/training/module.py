"""Training is a Lightning module with a loss. Stages differ only in that loss and their starting weights."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from rfdistill.flow import keys
from rfdistill.models.network import Network
from rfdistill.settings.recipe import TrainingRecipe
from rfdistill.training.optimizers import OPTIMIZERS


def learning_rate(recipe: TrainingRecipe, step: int) -> float:
    rising = (step + 1) / recipe.warmup if recipe.warmup else 1.0
    falling = (1 - step / recipe.steps) / recipe.decay if recipe.decay and recipe.steps else 1.0
    return recipe.lr * max(0.0, min(1.0, rising, falling))


def ema_decay(recipe: TrainingRecipe, step: int) -> float:
    """Warmed up, so that the average of a short run is not mostly its initial weights."""
    return min(recipe.ema, (1 + step) / (10 + step))


class TrainingModule(LightningModule, ABC):
    """Trains `network` in place. What comes out is `field`, the EMA of its weights and buffers.

    Rate, decay and dropout are functions of `step`, so `snapshot` is all that an exact restart needs.
    A recipe of 0 steps takes their number from the trainer.
    """

    momentum: float | None = None  # unset, the optimiser's own

    def __init__(self, network: Network, recipe: TrainingRecipe, key: keys.Key, afresh: bool = False) -> None:
        super().__init__()
        self.field = network.clone().freeze()
        self.network = network.unfreeze(afresh)
        self.recipe, self.key = recipe, key
        self.step = 0
        self._part = 0  # of a step that accumulates over several batches
        self._optimizer: torch.optim.Optimizer | None = None
        self._restored: dict[str, Any] = {}

    @abstractmethod
    def loss(self, batch: Any) -> Tensor: ...

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if not self.recipe.steps and (steps := self.trainer.estimated_stepping_batches) < float("inf"):
            self.recipe = replace(self.recipe, steps=int(steps))
        # Lightning cannot clip for a fused optimiser under a gradient scaler.
        fused = getattr(self.trainer.precision_plugin, "scaler", None) is None
        self._optimizer = OPTIMIZERS[self.recipe.optimizer](self.network, self.recipe.lr, self.momentum, fused)
        if self._restored:
            _load(self._optimizer, self._restored["optimizer"])
        if scaler := self._restored.get("scaler"):
            self.trainer.precision_plugin.load_state_dict(scaler)
        return self._optimizer

    def training_step(self, batch: Any, index: int) -> Tensor:
        seed = keys.seed_from_key((*self.key, "dropout", self.step, self.global_rank, *[self._part] * bool(self._part)))
        self._part += 1
        cuda = self.device.type == "cuda"
        with torch.random.fork_rng(devices=[self.device] if cuda else []):  # a user's own randomness goes on as it was
            torch.default_generator.manual_seed(seed)
            if cuda:
                torch.cuda.manual_seed(seed)
            return self.loss(batch)

    def optimizer_step(self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None) -> None:
        for group in optimizer.param_groups:
            group["lr"] = learning_rate(self.recipe, self.step)
        super().optimizer_step(epoch, batch_idx, optimizer, optimizer_closure)
        self.field.update_ema(self.network, ema_decay(self.recipe, self.step))
        self.step, self._part = self.step + 1, 0

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["step"] = self.step

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.step = checkpoint["step"]

    def snapshot(self) -> dict[str, Any]:
        assert self._optimizer is not None
        states = {"optimizer": self._optimizer.state_dict(), "scaler": self.trainer.precision_plugin.state_dict()}
        return {"step": self.step, "weights": self.state_dict(), **states}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.load_state_dict(snapshot["weights"])
        self.step, self._restored = snapshot["step"], {key: snapshot.get(key) for key in ("optimizer", "scaler")}


def _load(optimizer: torch.optim.Optimizer, state: dict[str, Any]) -> None:
    # The groups stay as they are: whether they are fused depends on today's hardware.
    optimizer.load_state_dict({**optimizer.state_dict(), "state": state["state"]})
    for weight, own in optimizer.state.items():
        for name, value in own.items():
            # A fused optimiser needs its state in the weights' memory layout, which depends on the device.
            if name != "step" and isinstance(value, Tensor):
                own[name] = torch.empty_like(weight).copy_(value)
