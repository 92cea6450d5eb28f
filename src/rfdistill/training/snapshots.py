"""Saving the network that a training stage has reached at some of its steps."""

from collections.abc import Mapping
from pathlib import Path

from rfdistill.models.formats import folders
from rfdistill.runtime import ranks
from rfdistill.training.module import TrainingModule
from rfdistill.training.steps import StepCallback


class SnapshotCallback(StepCallback):
    """Saves the EMA network after each step in `folders_by_step`, to that step's folder."""

    def __init__(self, module: TrainingModule, folders_by_step: Mapping[int, Path]) -> None:
        super().__init__(module)
        self._folders_by_step = folders_by_step

    def on_optimizer_step(self, step: int) -> None:
        """Save the EMA weights, if this is one of the steps."""
        if step in self._folders_by_step:
            ranks.run_on_rank_zero(lambda: folders.save_network(self.module.field, self._folders_by_step[step]))
