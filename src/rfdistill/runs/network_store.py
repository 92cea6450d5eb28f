"""A run's networks by name: each is created once, and read from the run directory from then on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch

from rfdistill.models.formats import folders
from rfdistill.models.network import Network
from rfdistill.runs.directory import RunDirectory
from rfdistill.runtime import ranks, signals
from rfdistill.runtime.hardware import PrecisionConfig, choose_compile
from rfdistill.training import checkpoints
from rfdistill.training.module import TrainingModule
from rfdistill.training.snapshots import SnapshotCallback
from rfdistill.training.stage_trainer import StageTrainer, Validation
from rfdistill.training.steps import BatchStream


@dataclass(frozen=True)
class NetworkStore:
    """Trains, saves and loads a run's networks by name, so that a resumed run trains none of them twice.

    All have the file format and the convention of `template`, the teacher.
    """

    template: Network
    directory: RunDirectory
    trainer: StageTrainer
    dtype: torch.dtype

    def choose_precision(self, images: int) -> PrecisionConfig:
        """Return the run's dtype, and whether compiling pays, for a network that will process `images` images."""
        return PrecisionConfig(self.dtype, choose_compile(self.trainer.settings.compile, self.trainer.device, images))

    def has_network(self, name: str) -> bool:
        """Return whether the finished network `name` is saved in the run directory."""
        return self.directory.has_file(self.directory.network_path(name))

    def load(self, name: str) -> Network:
        """Load the saved network `name` onto the run's device."""
        return folders.restore_network(self.directory.network_path(name), self.template).to_device(self.trainer.device)

    def load_or_create(self, name: str, create: Callable[[], Network]) -> Network:
        """Load the network `name`, first saving the result of `create()` if it is missing.

        Its training checkpoint is no longer needed then, and is deleted.
        """
        signals.raise_if_interrupted()
        if not self.has_network(name):
            network = create()
            ranks.run_on_rank_zero(lambda: folders.save_network(network, self.directory.network_path(name)))
        ranks.run_on_rank_zero(lambda: checkpoints.delete_checkpoint(self.directory.checkpoint_path(name)))
        # Read back, so that a run which goes straight on and one which resumes hold the same thing.
        return self.load(name)

    def load_or_train(
        self,
        name: str,
        build_module: Callable[[], TrainingModule],
        stream: BatchStream,
        validation: Validation | None = None,
        snapshots: Mapping[int, str] = {},
    ) -> Network:
        """Load the network `name`. If it is missing, first train `build_module()` on `stream`, and save the result.

        An interrupted training resumes from its checkpoint. `snapshots` names, by step, networks to save on the way.
        """

        def train() -> Network:
            module, checkpoint = build_module(), self.directory.checkpoint_path(name)
            paths = {step: self.directory.network_path(snapshot) for step, snapshot in snapshots.items()}
            return self.trainer.fit(name, module, stream, checkpoint, [SnapshotCallback(module, paths)], validation)

        return self.load_or_create(name, train)
