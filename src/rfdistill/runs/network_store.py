"""A run's networks by name: each is made once, and read from the run directory from then on."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from rfdistill.models.formats import folders
from rfdistill.models.network import Network
from rfdistill.runs.directory import RunDirectory
from rfdistill.runtime import ranks, signals
from rfdistill.runtime.hardware import PrecisionConfig, choose_compile
from rfdistill.training import checkpoints
from rfdistill.training.module import TrainingModule
from rfdistill.training.stage_trainer import StageTrainer, Validation
from rfdistill.training.steps import BatchStream


@dataclass(frozen=True)
class NetworkStore:
    """All are `like` the teacher in form and convention."""

    template: Network
    directory: RunDirectory
    trainer: StageTrainer
    dtype: torch.dtype

    def choose_precision(self, images: int) -> PrecisionConfig:
        """For a network that will see `images` images."""
        return PrecisionConfig(self.dtype, choose_compile(self.trainer.settings.compile, self.trainer.device, images))

    def has(self, name: str) -> bool:
        return self.directory.has_file(self.directory.network_path(name))

    def load(self, name: str) -> Network:
        return folders.restore_network(self.directory.network_path(name), self.template).to_device(self.trainer.device)

    def load_or_create(self, name: str, make: Callable[[], Network]) -> Network:
        """The network `name`, from `make()` unless it is there already."""
        signals.raise_if_interrupted()
        if not self.has(name):
            made = make()
            ranks.run_on_rank_zero(lambda: folders.save_network(made, self.directory.network_path(name)))
        ranks.run_on_rank_zero(lambda: checkpoints.delete_checkpoint(self.directory.checkpoint_path(name)))
        # Read back, so that a run which goes straight on and one which resumes hold the same thing.
        return self.load(name)

    def load_or_train(
        self, name: str, module: Callable[[], TrainingModule], stream: BatchStream, validation: Validation | None = None
    ) -> Network:
        checkpoint = self.directory.checkpoint_path(name)
        return self.load_or_create(
            name, lambda: self.trainer.fit(name, module(), stream, checkpoint, validation=validation)
        )
