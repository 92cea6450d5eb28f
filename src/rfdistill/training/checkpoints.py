"""One checkpoint a stage, saved on a timer and on a signal."""

import logging
import pickle
import re
import time
from pathlib import Path

import torch
from lightning import LightningModule, Trainer

from rfdistill.errors import brief, require
from rfdistill.runtime import ranks, signals
from rfdistill.storage import atomic
from rfdistill.storage.formats import FORMAT_VERSION, check_version
from rfdistill.training.learner import Learner
from rfdistill.training.steps import StepCallback

log = logging.getLogger(__name__)


def diverged(stage: str, step: int) -> str:
    return (
        f"Training the {stage} stopped by step {step}, because its loss turned NaN or infinite: "
        "lower its lr or set trainer.precision=32, with a new out."
    )


def require_finite(module: Learner, stage: str) -> None:
    require(all(weight.isfinite().all() for weight in module.parameters()), diverged(stage, module.step))


def resume(module: Learner, path: Path) -> None:
    if not path.exists():
        return
    try:
        snapshot = torch.load(path, map_location="cpu", weights_only=True)
    except (RuntimeError, EOFError, OSError, ValueError, KeyError, pickle.UnpicklingError) as error:
        # Training is a function of its key, so starting again costs time and changes nothing.
        log.warning("%s is damaged (%s); this stage starts again.", path, brief(error))
        return
    check_version(snapshot, path)
    module.restore({**snapshot, "weights": {_renamed(name): value for name, value in snapshot["weights"].items()}})
    log.info("Continuing from step %d of %s", module.step, path)


def _renamed(name: str) -> str:
    """From format version 1."""
    return re.sub(r"^average\.unet\.", "field.module.", re.sub(r"^field\.unet\.", "network.module.", name))


class Checkpointing(StepCallback):
    """Lightning's own checkpoints can lag behind the last step, and hold no position in the data."""

    def __init__(self, module: Learner, stage: str, path: Path, seconds: float) -> None:
        super().__init__(module)
        self._stage, self._path, self._seconds = stage, path, seconds
        self._saved_at = time.monotonic()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        signals.claim()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_train_start(trainer, pl_module)
        signals.claim()

    def after(self, step: int) -> None:
        # The ranks vote, so that all save and stop after the same step.
        number = signals.pending()
        stopping, due = ranks.any_of(number is not None, time.monotonic() - self._saved_at >= self._seconds)
        if stopping or due:
            ranks.first(self._save)
            self._saved_at = time.monotonic()
        if stopping:
            log.info("Saved the %s at step %d.", self._stage, step)
            signals.stop(next(number for number in ranks.gather(number) if number))

    def _save(self) -> None:
        require_finite(self.module, self._stage)
        atomic.write_tensors(self._path, {"format_version": FORMAT_VERSION, **self.module.snapshot()})
