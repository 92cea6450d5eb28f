"""Saving a stage's checkpoint on a timer and on a signal, resuming from it, and saving snapshots on the way."""

import logging
import pickle
import time
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer

from rfdistill.compat.v1_files import upgrade_checkpoint
from rfdistill.errors import require, summarize_error
from rfdistill.models.formats import folders
from rfdistill.runtime import ranks, signals
from rfdistill.storage import atomic
from rfdistill.storage.formats import FORMAT_VERSION, check_version, file_digest, with_retries
from rfdistill.training.module import TrainingModule
from rfdistill.training.steps import StepCallback

log = logging.getLogger(__name__)


def divergence_message(stage: str, step: int) -> str:
    """Return the error message for a training stage whose loss became NaN or infinite."""
    return (
        f"Training the {stage} stopped by step {step}, because its loss turned NaN or infinite: "
        "lower its lr or set trainer.precision=32, with a new out."
    )


def require_finite(module: TrainingModule, stage: str) -> None:
    """Raise `UserError` if any weight of `module` is NaN or infinite."""
    require(all(weight.isfinite().all() for weight in module.parameters()), divergence_message(stage, module.step))


def previous_path(path: Path) -> Path:
    """Return where the checkpoint before the one at `path` is kept."""
    return path.with_name(f"{path.name}.previous")


def delete_checkpoint(path: Path) -> None:
    """Delete the checkpoint at `path` and the one before it, if they exist."""
    for file in (previous_path(path), path):
        file.unlink(missing_ok=True)


def resume_from_checkpoint(module: TrainingModule, path: Path) -> None:
    """Restore `module` from the checkpoint at `path`, or from the one before if that is damaged or missing.

    With neither, do nothing. Training is a function of its random key, so an older checkpoint costs only time.
    """
    for file in (path, previous_path(path)):
        if ranks.run_on_rank_zero(partial(_check_checkpoint, file)):
            module.restore(upgrade_checkpoint(with_retries(partial(_map_checkpoint, file))))
            log.info("Continuing from step %d of %s", module.step, file)
            return


def _map_checkpoint(path: Path) -> dict[str, Any]:
    """Return a checkpoint whose tensors are mapped from the file, so that resuming holds no second copy of them."""
    return torch.load(path, map_location="cpu", weights_only=True, mmap=True)


def _check_checkpoint(path: Path) -> bool:
    """Say whether there is a whole checkpoint at `path`. A damaged file is renamed and kept."""
    # Read it through first, so that a disk error is not mistaken for a damaged file.
    try:
        with_retries(partial(file_digest, path))
    except FileNotFoundError:
        return False
    try:
        snapshot = _map_checkpoint(path)
    except (RuntimeError, EOFError, OSError, ValueError, LookupError, pickle.UnpicklingError) as error:
        kept_at = atomic.move_aside(path)
        log.warning("%s is damaged (%s), and is kept as %s.", path, summarize_error(error), kept_at.name)
        return False
    check_version(snapshot, path)
    return True


class CheckpointCallback(StepCallback):
    """A callback that saves a checkpoint every `seconds`, and saves and stops when the process gets a signal.

    It replaces Lightning's checkpoints, which can lag behind the last step and hold no position in the data.
    """

    def __init__(self, module: TrainingModule, stage: str, path: Path, seconds: float) -> None:
        super().__init__(module)
        self._stage, self._path, self._seconds = stage, path, seconds
        self._saved_at = time.monotonic()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Install our signal handlers before fitting starts."""
        signals.install_handlers()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Note the starting step, and install our signal handlers again, over those that Lightning has set."""
        super().on_train_start(trainer, pl_module)
        signals.install_handlers()

    def on_optimizer_step(self, step: int) -> None:
        """Save a checkpoint if one is due or any rank got a signal. After a signal, raise to stop training."""
        # The ranks vote, so that all save and stop after the same step.
        signal_number = signals.pending_signal()
        is_due = time.monotonic() - self._saved_at >= self._seconds
        should_stop, should_save = ranks.all_reduce_any(signal_number is not None, is_due)
        if should_stop or should_save:
            ranks.run_on_rank_zero(self._save)
            self._saved_at = time.monotonic()
        if should_stop:
            log.info("Saved the %s at step %d.", self._stage, step)
            signals.raise_interrupted(next(number for number in ranks.all_gather(signal_number) if number))

    def _save(self) -> None:
        """Write a checkpoint atomically, and keep the one before it. Raise `UserError` if training has diverged."""
        require_finite(self.module, self._stage)
        snapshot = {"format_version": FORMAT_VERSION, **self.module.snapshot()}
        atomic.write_tensors(self._path, snapshot, previous_path(self._path))


class SnapshotCallback(StepCallback):
    """Saves the EMA network after each step in `folders_by_step`, to that step's folder."""

    def __init__(self, module: TrainingModule, folders_by_step: Mapping[int, Path]) -> None:
        super().__init__(module)
        self._folders_by_step = folders_by_step

    def on_optimizer_step(self, step: int) -> None:
        """Save the EMA weights, if this is one of the steps."""
        if step in self._folders_by_step:
            ranks.run_on_rank_zero(lambda: folders.save_network(self.module.field, self._folders_by_step[step]))
