"""Reporting training progress to the tracker, and to a progress bar or the log."""

import logging
import math
import sys
from typing import Any

import torch
from lightning import LightningModule, Trainer
from tqdm import tqdm

from rfdistill.errors import require
from rfdistill.runtime import ranks
from rfdistill.tracking.tracker import Tracker
from rfdistill.training.checkpoints import divergence_message
from rfdistill.training.module import TrainingModule, learning_rate
from rfdistill.training.steps import StepCallback

log = logging.getLogger(__name__)


class ProgressCallback(StepCallback):
    """A callback that reports the loss and learning rate every `every` steps, and shows a progress bar.

    In between, the losses stay on the device, so that a step never waits for the host. Without a terminal, a log line
    at each tenth of training replaces the bar.
    """

    def __init__(self, module: TrainingModule, stage: str, every: int, tracker: Tracker) -> None:
        super().__init__(module)
        self._stage, self._every, self._tracker = stage, every, tracker
        self._losses: list[torch.Tensor] = []
        self._tenths_logged = 0
        hidden = ranks.get_rank() > 0 or not sys.stderr.isatty()
        self._bar = tqdm(desc=stage, initial=module.step, total=module.recipe.steps, disable=hidden, leave=False)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *args: Any) -> None:
        """Keep the batch's loss for the next report, and call `on_optimizer_step` if the batch ended a step."""
        self._losses.append(outputs["loss"].detach() * trainer.accumulate_grad_batches)  # Lightning has divided it
        super().on_train_batch_end(trainer, pl_module, outputs, *args)

    def on_optimizer_step(self, step: int) -> None:
        """Advance the bar, and report the mean loss over ranks when due. Raise `UserError` if it is not finite."""
        recipe = self.module.recipe
        self._bar.update()
        if step % self._every and step < recipe.steps:
            return
        rank_loss = torch.stack(self._losses).mean()
        loss = float(ranks.all_reduce_sum(rank_loss)) / ranks.get_world_size()
        self._losses.clear()
        require(math.isfinite(loss), divergence_message(self._stage, step))
        self._tracker.log(self._stage, step, {"loss": loss, "lr": learning_rate(recipe, step - 1)})
        self._bar.set_postfix(loss=f"{loss:.4f}")
        if self._bar.disable and 10 * step // recipe.steps > self._tenths_logged:
            self._tenths_logged = 10 * step // recipe.steps
            log.info("  %s step %d of %d, loss %.4f", self._stage, step, recipe.steps, loss)

    def on_exception(self, *args: Any) -> None:
        """Close the progress bar."""
        self._bar.close()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Close the progress bar."""
        self._bar.close()
