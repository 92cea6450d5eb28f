"""Running a `Regression` in a Lightning trainer, on the processes that the job already has."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from rfdistill.data.batches import FixedPass, TrainingStream
from rfdistill.flow.path import Interpolant
from rfdistill.models.unet import UNetField
from rfdistill.runtime import ranks, signals
from rfdistill.settings.experiment import TrainerSettings
from rfdistill.tracking.tracker import Tracker
from rfdistill.training import checkpoints
from rfdistill.training.progress import Progress
from rfdistill.training.regression import Regression

log = logging.getLogger(__name__)


class _Joined(LightningEnvironment):
    """Presents each running rank to Lightning as a node with one device, so that it launches nothing."""

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def teardown(self) -> None:
        """Lightning would unset WORLD_SIZE, which torchrun's next job of a sweep needs."""

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return ranks.rank()


@dataclass(frozen=True)
class _Steps:
    stream: TrainingStream
    steps: range

    def __len__(self) -> int:
        return len(self.steps)

    def __iter__(self) -> Iterator[Interpolant]:
        return map(self.stream.batch, self.steps)


@dataclass(frozen=True)
class Validation:
    """`passes` evenly spaced passes over `batches` during training, which `callback` observes."""

    batches: FixedPass
    passes: int
    callback: Callback


@dataclass(frozen=True)
class Fitter:
    settings: TrainerSettings
    device: torch.device
    tracker: Tracker

    def fit(
        self,
        stage: str,
        module: Regression,
        stream: TrainingStream,
        checkpoint: Path,
        callbacks: Sequence[Callback] = (),
        validation: Validation | None = None,
    ) -> UNetField:
        """Train to the end of the module's recipe, from `checkpoint` if it exists. Returns the EMA."""
        log.info("Training the %s for %d steps", stage, module.recipe.steps)
        checkpoints.resume(module, checkpoint)
        steps = range(module.step, module.recipe.steps)
        if steps:
            interval = max(1, module.recipe.steps // validation.passes) if validation and validation.passes else None
            if interval is None or interval > len(steps):  # Lightning refuses an interval past the end
                validation = interval = None
            trainer = self.trainer(
                max_epochs=1,
                gradient_clip_val=self.settings.clip,
                # The field does its own autocast. Lightning adds the gradient scaler that float16 needs.
                precision="16-mixed" if module.field.speed.dtype == torch.float16 else "32-true",
                limit_val_batches=None if validation else 0,
                val_check_interval=interval,
                callbacks=[
                    Progress(module, stage, self.settings.log_every, self.tracker),
                    *callbacks,
                    *([validation.callback] if validation else []),
                    checkpoints.Checkpointing(module, stage, checkpoint, self.settings.checkpoint_seconds),
                ],
            )
            with signals.deferred():
                trainer.fit(module, _Steps(stream, steps), validation.batches if validation else None)
        checkpoints.require_finite(module, stage)
        return module.average.placed(self.device)  # Lightning leaves modules on the CPU

    def trainer(self, **options: Any) -> Trainer:
        return Trainer(
            accelerator=self.device.type,
            devices=[self.device.index] if self.device.type == "cuda" else 1,
            num_nodes=ranks.size(),
            strategy=DDPStrategy(broadcast_buffers=False) if ranks.size() > 1 else "auto",
            plugins=[_Joined()],
            use_distributed_sampler=False,
            num_sanity_val_steps=0,
            inference_mode=False,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            **options,
        )
