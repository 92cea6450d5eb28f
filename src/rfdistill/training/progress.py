"""The loss as training goes: to the tracker, and to a bar or a log file."""

import logging
import math
import sys
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from tqdm import tqdm

from rfdistill.errors import require
from rfdistill.runtime import ranks
from rfdistill.tracking.tracker import Tracker
from rfdistill.training.checkpoints import diverged
from rfdistill.training.regression import Regression, learning_rate

log = logging.getLogger(__name__)


class Progress(Callback):
    """The loss is summed on the device and read every `every` steps, so a step never waits for the host."""

    def __init__(self, module: Regression, stage: str, every: int, tracker: Tracker) -> None:
        self._module, self._stage, self._every, self._tracker = module, stage, every, tracker
        self._losses: list[torch.Tensor] = []
        self._tenths = 0
        hidden = ranks.rank() > 0 or not sys.stderr.isatty()
        self._bar = tqdm(desc=stage, initial=module.step, total=module.recipe.steps, disable=hidden, leave=False)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *args: Any) -> None:
        step, recipe = self._module.step, self._module.recipe
        self._losses.append(outputs["loss"].detach())
        self._bar.update()
        if step % self._every and step < recipe.steps:
            return
        loss = float(ranks.total(torch.stack(self._losses).mean())) / ranks.size()
        self._losses.clear()
        require(math.isfinite(loss), diverged(self._stage, step))
        self._tracker.log(self._stage, step, {"loss": loss, "lr": learning_rate(recipe, step - 1)})
        self._bar.set_postfix(loss=f"{loss:.4f}")
        if self._bar.disable and 10 * step // recipe.steps > self._tenths:
            self._tenths = 10 * step // recipe.steps
            log.info("  %s step %d of %d, loss %.4f", self._stage, step, recipe.steps, loss)

    def on_exception(self, *args: Any) -> None:
        self._bar.close()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar.close()
