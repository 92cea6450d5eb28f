"""A run's networks by name: each is made once, and read from the run directory from then on."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from rfdistill.models import folders
from rfdistill.models.network import Network
from rfdistill.runs.directory import RunDirectory
from rfdistill.runtime import ranks, signals
from rfdistill.runtime.hardware import Speed, choose_compile
from rfdistill.training import checkpoints
from rfdistill.training.fitting import Fitter, Validation
from rfdistill.training.learner import Learner
from rfdistill.training.steps import Stream


@dataclass(frozen=True)
class Networks:
    """All are `like` the teacher in form and convention."""

    like: Network
    directory: RunDirectory
    fitter: Fitter
    dtype: torch.dtype

    def speed(self, images: int) -> Speed:
        """For a network that will see `images` images."""
        return Speed(self.dtype, choose_compile(self.fitter.settings.compile, self.fitter.device, images))

    def has(self, name: str) -> bool:
        return self.directory.has(self.directory.network(name))

    def stored(self, name: str) -> Network:
        return folders.restore(self.directory.network(name), self.like).placed(self.fitter.device)

    def obtain(self, name: str, make: Callable[[], Network]) -> Network:
        """The network `name`, from `make()` unless it is there already."""
        signals.check()
        if not self.has(name):
            made = make()
            ranks.first(lambda: folders.save(made, self.directory.network(name)))
        ranks.first(lambda: checkpoints.discard(self.directory.checkpoint(name)))
        # Read back, so that a run which goes straight on and one which resumes hold the same thing.
        return self.stored(name)

    def trained(
        self, name: str, module: Callable[[], Learner], stream: Stream, validation: Validation | None = None
    ) -> Network:
        checkpoint = self.directory.checkpoint(name)
        return self.obtain(name, lambda: self.fitter.fit(name, module(), stream, checkpoint, validation=validation))
