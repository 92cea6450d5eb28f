"""The base Lightning module of all training. Stages differ only in that loss and their starting weights."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from rfdistill.flow import keys
from rfdistill.models.network import Network
from rfdistill.settings.recipe import TrainingRecipe
from rfdistill.training.optimizers import OPTIMIZERS, set_learning_rate


def learning_rate(recipe: TrainingRecipe, step: int) -> float:
    """Return the learning rate at `step`: a linear warm-up, a plateau, and a linear decay to 0."""
    rising = (step + 1) / recipe.warmup if recipe.warmup else 1.0
    falling = (1 - step / recipe.steps) / recipe.decay if recipe.decay and recipe.steps else 1.0
    return recipe.lr * max(0.0, min(1.0, rising, falling))


def ema_decay(recipe: TrainingRecipe, step: int) -> float:
    """Return the EMA decay at `step`. It starts low, so that a short run's EMA is not mostly its initial weights."""
    return min(recipe.ema, (1 + step) / (10 + step))


class TrainingModule(LightningModule, ABC):
    """The base Lightning module, which trains `network` in place on a subclass's `loss`, and keeps an EMA of it.

    The result is `field`, the EMA of the weights and buffers. The learning rate, the EMA decay and dropout are
    functions of `step`, so `snapshot` is all that an exact restart needs. A recipe of 0 steps takes their number from
    the trainer. Unless `from_scratch`, only dropout is in training mode, so BatchNorm keeps its statistics.
    """

    momentum: float | None = None  # None keeps the optimiser's default
    hidden_lr_factor = 1.0  # on the rate of the weights that Muon orthogonalises

    def __init__(self, network: Network, recipe: TrainingRecipe, key: keys.Key, from_scratch: bool = False) -> None:
        super().__init__()
        self.field = network.clone().freeze()
        self.network = network.unfreeze(from_scratch=from_scratch)
        self.recipe, self.key = recipe, key
        self.step = 0
        self._micro_batch = 0  # the index within a step that accumulates gradients
        self._optimizer: torch.optim.Optimizer | None = None
        self._restored: dict[str, Any] = {}

    @property
    def trained(self) -> nn.Module:
        """The module whose parameters the optimiser moves."""
        return self.network

    @abstractmethod
    def loss(self, batch: Any) -> Tensor:
        """Return the scalar training loss of one batch."""

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Build the recipe's optimiser, and load the optimiser and gradient scaler state that `restore` has kept."""
        if not self.recipe.steps and (steps := self.trainer.estimated_stepping_batches) < float("inf"):
            self.recipe = replace(self.recipe, steps=int(steps))
        # Lightning cannot clip for a fused optimiser under a gradient scaler.
        fused = getattr(self.trainer.precision_plugin, "scaler", None) is None
        self._optimizer = OPTIMIZERS[self.recipe.optimizer](self.trained, self.recipe.lr, self.momentum, fused)
        if self._restored:
            _load_optimizer_state(self._optimizer, self._restored["optimizer"])
        if scaler := self._restored.get("scaler"):
            self.trainer.precision_plugin.load_state_dict(scaler)
        self._restored = {}  # which releases the checkpoint's file
        return self._optimizer

    def training_step(self, batch: Any, index: int) -> Tensor:
        """Return the loss of `batch`, with torch's random state seeded by the key, the step and the rank."""
        key = (*self.key, "dropout", self.step, self.global_rank)
        seed = keys.seed_from_key((*key, self._micro_batch) if self._micro_batch else key)
        self._micro_batch += 1
        is_cuda = self.device.type == "cuda"
        with torch.random.fork_rng(devices=[self.device] if is_cuda else []):  # leaves the user's random state alone
            torch.default_generator.manual_seed(seed)
            if is_cuda:
                torch.cuda.manual_seed(seed)
            return self.loss(batch)

    def optimizer_step(self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None) -> None:
        """Take one optimiser step at the scheduled learning rate, then update the EMA and the step count."""
        lr = learning_rate(self.recipe, self.step)
        set_learning_rate(optimizer, lr, hidden_lr=self.hidden_lr_factor * lr)
        super().optimizer_step(epoch, batch_idx, optimizer, optimizer_closure)
        self.field.update_ema(self.network, ema_decay(self.recipe, self.step))
        self.step += 1
        self._micro_batch = 0

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the step count to Lightning's checkpoint."""
        checkpoint["step"] = self.step

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Restore the step count from Lightning's checkpoint."""
        self.step = checkpoint["step"]

    def snapshot(self) -> dict[str, Any]:
        """Return what an exact restart needs: the step, the weights and their EMA, the optimiser and the scaler."""
        assert self._optimizer is not None
        shared = self._list_shared_weights()
        return {
            "step": self.step,
            "weights": {name: value for name, value in self.state_dict().items() if name not in shared},
            "optimizer": self._optimizer.state_dict(),
            "scaler": self.trainer.precision_plugin.state_dict(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Load the step and weights of a `snapshot`, and keep its optimiser state for when training starts."""
        self.load_state_dict(self._list_shared_weights() | snapshot["weights"])
        self.step = snapshot["step"]
        self._restored = {key: snapshot.get(key) for key in ("optimizer", "scaler")}

    def _list_shared_weights(self) -> dict[str, Tensor]:
        """Return the frozen weights under an adapter by name, which the EMA shares, and no checkpoint need hold."""
        shared = set(self.network.parameters()) & set(self.field.parameters())
        return {name: weight for name, weight in self.named_parameters(remove_duplicate=False) if weight in shared}


def _load_optimizer_state(optimizer: torch.optim.Optimizer, state: dict[str, Any]) -> None:
    """Load the per-weight state of a saved optimiser, which may come from other hardware."""
    # The parameter groups stay as they are: whether they are fused depends on the current hardware.
    optimizer.load_state_dict({**optimizer.state_dict(), "state": state["state"]})
    for weight, weight_state in optimizer.state.items():
        for name, value in weight_state.items():
            # A fused optimiser needs its state in the weights' memory layout, which depends on the device.
            if name != "step" and isinstance(value, Tensor):
                weight_state[name] = torch.empty_like(weight).copy_(value)
            elif isinstance(value, Tensor):
                weight_state[name] = value.clone()  # it may be mapped from a file
