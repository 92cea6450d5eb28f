"""A user's own additions to each stage's trainer: callbacks and a profiler."""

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
_TRAINING = ("train/loss", "step", "epoch")
_VALIDATION = ("val/xi", "val/xi_stderr", "val/risk", "val/risk_teacher", "val/risk_pd")


@dataclass(frozen=True)
class TrainerExtensions:
    """`callbacks` are configs with a `_target_`, built anew for each stage. What they write goes under `folder`."""

    callbacks: Mapping[str, Any] = field(default_factory=dict)
    profiler: str | None = None
    folder: Path = Path()

    def build_callbacks(self, validates: bool) -> list[Callback]:
        """Those that can work in a stage: one that monitors a validation metric needs a stage that `validates`."""
        known = (None, *_TRAINING, *(_VALIDATION if validates else ()))
        return [callback for callback in self._all().values() if getattr(callback, "monitor", None) in known]

    def check(self, validates: bool) -> None:
        """`validates`: whether some stage of the command does."""
        known = (*_TRAINING, *(_VALIDATION if validates else ()))
        for name, callback in self._all().items():
            require(isinstance(callback, Callback), f"callbacks.{name} is no Lightning callback: set its _target_.")
            require(
                getattr(callback, "monitor", None) in (None, *known),
                f"callbacks.{name} monitors a metric that this command never logs: use one of {', '.join(known)}.",
            )

    def trainer_options(self, stage: str, callbacks: list[Callback]) -> dict[str, Any]:
        """For the `Trainer` that gets these `callbacks`."""
        profiles = self.folder / "profiles"
        return {
            "logger": CSVLogger(self.folder / "lightning", stage, version="") if callbacks else False,
            "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
            "enable_progress_bar": any(isinstance(callback, ProgressBar) for callback in callbacks),
            "profiler": self.profiler and _PROFILERS[self.profiler](profiles, stage),
        }

    def _all(self) -> dict[str, Any]:
        given = {name: config for name, config in self.callbacks.items() if config is not None}
        return {name: instantiate(config, f"callbacks.{name}") for name, config in given.items()}
