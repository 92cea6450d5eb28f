"""The callbacks and the profiler that a user adds to each stage's Lightning trainer."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lightning import Callback
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.profilers import AdvancedProfiler, PyTorchProfiler, SimpleProfiler

from rfdistill.errors import require
from rfdistill.runtime.imports import instantiate

_PROFILERS = {"simple": SimpleProfiler, "advanced": AdvancedProfiler, "pytorch": PyTorchProfiler}
_TRAINING_METRICS = ("train/loss", "step", "epoch")
_VALIDATION_METRICS = ("val/xi", "val/xi_stderr", "val/risk", "val/risk_teacher", "val/risk_pd")


def _logged_metrics(validates: bool) -> tuple[str, ...]:
    """Return the names of the metrics that a callback can monitor, with or without validation passes."""
    return _TRAINING_METRICS + _VALIDATION_METRICS if validates else _TRAINING_METRICS


@dataclass(frozen=True)
class TrainerExtensions:
    """The user's Lightning callbacks and profiler, which are added to the trainer of every training stage.

    `callbacks` are configs with a `_target_`, built anew for each stage. What they write goes under `folder`.
    """

    callbacks: Mapping[str, Any] = field(default_factory=dict)
    profiler: str | None = None
    folder: Path = Path()

    def build_callbacks(self, validates: bool) -> list[Callback]:
        """Instantiate the user's callbacks for one stage, without those that monitor a metric that it never logs."""
        monitorable = (None, *_logged_metrics(validates))
        callbacks = self._instantiate_callbacks().values()
        return [callback for callback in callbacks if getattr(callback, "monitor", None) in monitorable]

    def check(self, validates: bool) -> None:
        """Raise `UserError` for an entry that is no Lightning callback, or that monitors a metric that is never logged.

        `validates` says whether any stage of the command runs validation passes.
        """
        metrics = _logged_metrics(validates)
        for name, callback in self._instantiate_callbacks().items():
            require(isinstance(callback, Callback), f"callbacks.{name} is no Lightning callback: set its _target_.")
            require(
                getattr(callback, "monitor", None) in (None, *metrics),
                f"callbacks.{name} monitors a metric that this command never logs: use one of {', '.join(metrics)}.",
            )

    def trainer_options(self, stage: str, callbacks: list[Callback]) -> dict[str, Any]:
        """Return the `Trainer` arguments for the profiler, and for the logger and features that `callbacks` need."""
        profiles = self.folder / "profiles"
        return {
            "logger": CSVLogger(self.folder / "lightning", stage, version="") if callbacks else False,
            "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
            "enable_progress_bar": any(isinstance(callback, ProgressBar) for callback in callbacks),
            "profiler": self.profiler and _PROFILERS[self.profiler](profiles, stage),
        }

    def _instantiate_callbacks(self) -> dict[str, Any]:
        """Build a new object from each callback config that is not None, by name."""
        configs = {name: config for name, config in self.callbacks.items() if config is not None}
        return {name: instantiate(config, f"callbacks.{name}") for name, config in configs.items()}
