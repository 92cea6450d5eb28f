"""A stage's checkpoint and the one before it, saved on a timer and on a signal."""

import io
import logging
import pickle
import time
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer

from rfdistill.compat.v1_checkpoints import upgrade_checkpoint
from rfdistill.errors import require, summarize_error
from rfdistill.runtime import ranks, signals
from rfdistill.storage import atomic
from rfdistill.storage.formats import FORMAT_VERSION, check_version, with_retries
from rfdistill.training.module import TrainingModule
from rfdistill.training.steps import StepCallback

log = logging.getLogger(__name__)


def divergence_message(stage: str, step: int) -> str:
    return (
        f"Training the {stage} stopped by step {step}, because its loss turned NaN or infinite: "
        "lower its lr or set trainer.precision=32, with a new out."
    )


def require_finite(module: TrainingModule, stage: str) -> None:
    require(all(weight.isfinite().all() for weight in module.parameters()), divergence_message(stage, module.step))


def previous_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.previous")


def delete_checkpoint(path: Path) -> None:
    for file in (previous_path(path), path):
        file.unlink(missing_ok=True)


def resume_from_checkpoint(module: TrainingModule, path: Path) -> None:
    """From the newest checkpoint that is whole. Training is a function of its key, so an older one costs only time."""
    for file in (path, previous_path(path)):
        if (snapshot := ranks.run_on_rank_zero(partial(_read, file))) is not None:
            module.restore(upgrade_checkpoint(snapshot))
            log.info("Continuing from step %d of %s", module.step, file)
            return


def _read(path: Path) -> dict[str, Any] | None:
    # The bytes first, so that a fault of the disk is not taken for one of the file.
    try:
        content = with_retries(path.read_bytes)
    except FileNotFoundError:
        return None
    try:
        snapshot = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
    except (RuntimeError, EOFError, OSError, ValueError, LookupError, pickle.UnpicklingError) as error:
        log.warning(
            "%s is damaged (%s), and is kept as %s.", path, summarize_error(error), atomic.move_aside(path).name
        )
        return None
    check_version(snapshot, path)
    return snapshot


class CheckpointCallback(StepCallback):
    """Lightning's own checkpoints can lag behind the last step, and hold no position in the data."""

    def __init__(self, module: TrainingModule, stage: str, path: Path, seconds: float) -> None:
        super().__init__(module)
        self._stage, self._path, self._seconds = stage, path, seconds
        self._saved_at = time.monotonic()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        signals.install_handlers()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_train_start(trainer, pl_module)
        signals.install_handlers()

    def on_optimizer_step(self, step: int) -> None:
        # The ranks vote, so that all save and stop after the same step.
        number = signals.pending_signal()
        stopping, due = ranks.all_reduce_any(number is not None, time.monotonic() - self._saved_at >= self._seconds)
        if stopping or due:
            ranks.run_on_rank_zero(self._save)
            self._saved_at = time.monotonic()
        if stopping:
            log.info("Saved the %s at step %d.", self._stage, step)
            signals.raise_interrupted(next(number for number in ranks.all_gather(number) if number))

    def _save(self) -> None:
        require_finite(self.module, self._stage)
        atomic.write_tensors(
            self._path, {"format_version": FORMAT_VERSION, **self.module.snapshot()}, previous_path(self._path)
        )
