"""Running a `TrainingModule` in a Lightning trainer, on the processes that the job already has."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.strategies import DDPStrategy

from rfdistill.data.batches import EvaluationPass
from rfdistill.models.network import Network
from rfdistill.runtime import ranks, signals
from rfdistill.settings.experiment import TrainerSettings
from rfdistill.tracking.tracker import Tracker
from rfdistill.training import checkpoints
from rfdistill.training.extensions import TrainerExtensions
from rfdistill.training.module import TrainingModule
from rfdistill.training.progress import ProgressCallback
from rfdistill.training.steps import BatchStream, StepLoader

log = logging.getLogger(__name__)


class _RunningRanksEnvironment(LightningEnvironment):
    """A cluster environment that shows each running rank as a node with one device, so Lightning launches nothing."""

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def teardown(self) -> None:
        """Do nothing. Lightning would unset WORLD_SIZE, which the next job of a sweep under torchrun needs."""

    def local_rank(self) -> int:
        """Return 0, since each rank counts as a node of its own."""
        return 0

    def node_rank(self) -> int:
        """Return this process's rank, since each rank counts as a node of its own."""
        return ranks.get_rank()


@dataclass(frozen=True)
class Validation:
    """Validation during training: `passes` evenly spaced passes over `batches`, which `callbacks` observe."""

    batches: EvaluationPass
    passes: int
    callbacks: Sequence[Callback]


@dataclass(frozen=True)
class StageTrainer:
    """Trains or validates the module of one stage of a run in Lightning, with checkpoints and progress reports."""

    settings: TrainerSettings
    device: torch.device
    tracker: Tracker
    extensions: TrainerExtensions = field(default_factory=TrainerExtensions)

    def fit(
        self,
        stage: str,
        module: TrainingModule,
        stream: BatchStream,
        checkpoint: Path,
        callbacks: Sequence[Callback] = (),
        validation: Validation | None = None,
    ) -> Network:
        """Train `module` to the end of its recipe, resuming from `checkpoint` if that exists, and return its EMA."""
        log.info("Training the %s for %d steps", stage, module.recipe.steps)
        checkpoints.resume_from_checkpoint(module, checkpoint)
        steps, accumulate = range(module.step, module.recipe.steps), self.settings.accumulate
        if steps:
            stage_callbacks = [ProgressCallback(module, stage, self.settings.log_every, self.tracker), *callbacks]
            interval = max(1, module.recipe.steps // validation.passes) if validation and validation.passes else 0
            if validation and 0 < interval <= len(steps):  # Lightning refuses an interval past the end
                stage_callbacks += validation.callbacks
            else:
                validation = None
            user_callbacks = self.extensions.build_callbacks(validates=validation is not None)
            checkpointer = checkpoints.CheckpointCallback(module, stage, checkpoint, self.settings.checkpoint_seconds)
            trainer = self.build_trainer(
                module.network,
                max_epochs=1,
                gradient_clip_val=self.settings.clip,
                accumulate_grad_batches=accumulate,
                limit_val_batches=None if validation else 0,
                val_check_interval=interval * accumulate if validation else None,
                log_every_n_steps=self.settings.log_every,
                callbacks=[*stage_callbacks, *user_callbacks, checkpointer],
                **self.extensions.trainer_options(stage, user_callbacks),
            )
            with signals.defer_signals():
                trainer.fit(module, StepLoader(stream, steps, accumulate), validation.batches if validation else None)
            if module.step < module.recipe.steps:
                log.info("A callback ended the %s at step %d.", stage, module.step)
        checkpoints.require_finite(module, stage)
        return module.to(self.device).field.to_device(self.device)  # Lightning leaves modules on the CPU

    def validate(self, module: TrainingModule, batches: EvaluationPass, callbacks: Sequence[Callback]) -> None:
        """Run one validation pass of `module` over `batches`, for the `callbacks` to observe."""
        keep_our_handlers = LambdaCallback(on_validation_start=lambda *_: signals.install_handlers())
        trainer = self.build_trainer(module.network, callbacks=[keep_our_handlers, *callbacks])
        trainer.validate(module, batches, verbose=False)
        module.to(self.device)  # Lightning leaves modules on the CPU

    def build_trainer(self, network: Network, **options: Any) -> Trainer:
        """Build a quiet Lightning `Trainer` for `network` on the running ranks. `options` are further arguments."""
        # Without the bucket view, DDP would hold a second copy of the gradients.
        ddp = DDPStrategy(
            broadcast_buffers=False, find_unused_parameters=network.may_skip_weights, gradient_as_bucket_view=True
        )
        plugins: list[Any] = [_RunningRanksEnvironment()]
        if network.precision and network.precision.dtype == torch.float16:
            # The network does its own autocast. Lightning adds the gradient scaler that float16 needs.
            plugins.append(MixedPrecision("16-mixed", self.device.type, torch.amp.GradScaler(self.device.type)))
        quiet: dict[str, Any] = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        return Trainer(
            accelerator=self.device.type,
            devices=[self.device.index] if self.device.type == "cuda" else 1,
            num_nodes=ranks.get_world_size(),
            strategy=ddp if ranks.get_world_size() > 1 else "auto",
            plugins=plugins,
            use_distributed_sampler=False,
            num_sanity_val_steps=0,
            inference_mode=False,
            enable_model_summary=False,
            **(quiet | options),
        )
