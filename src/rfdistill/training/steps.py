"""Loading data and running callbacks by optimiser step, where a step may accumulate over several micro-batches."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from lightning import Callback, LightningModule, Trainer

from rfdistill.training.module import TrainingModule


class Batch(Protocol):
    """The data of one optimiser step on one rank."""

    def split(self, count: int) -> Iterable[Any]:
        """Divide the batch into `count` micro-batches, for gradient accumulation."""


class BatchStream(Protocol):
    """A source of training batches that are indexed by step, so that training can resume at any step."""

    def batch(self, step: int) -> Batch:
        """Return this rank's part of the global batch of `step`, which is the same at every call."""


@dataclass(frozen=True)
class StepLoader:
    """A data loader that yields the batches of `steps` from a stream, each split into `micro_batches` parts."""

    stream: BatchStream
    steps: range
    micro_batches: int

    def __len__(self) -> int:
        return len(self.steps) * self.micro_batches

    def __iter__(self) -> Iterator[Any]:
        """Yield each step's batch, in the parts that it accumulates over."""
        return (part for step in self.steps for part in self.stream.batch(step).split(self.micro_batches))


class StepCallback(Callback):
    """A base callback that calls `on_optimizer_step` once for each optimiser step, not for each micro-batch."""

    def __init__(self, module: TrainingModule) -> None:
        self.module = module
        self._last_step = module.step

    def on_optimizer_step(self, step: int) -> None:
        """React to a finished optimiser step. `step` counts the steps taken so far."""
        raise NotImplementedError

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Note the step at which training starts or resumes."""
        self._last_step = self.module.step

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *args: Any) -> None:
        """Call `on_optimizer_step` if this batch ended an optimiser step."""
        if self.module.step != self._last_step:
            self._last_step = self.module.step
            self.on_optimizer_step(self._last_step)
