"""Loading data and running callbacks by optimiser step, where a step may accumulate over several micro-batches."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol

from lightning import Callback, LightningModule, Trainer

from rfdistill.data.batches import TrainingStream
from rfdistill.training.module import TrainingModule

_BATCHES_AHEAD = 2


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
        is_read_only = isinstance(self.stream, TrainingStream)  # another may call networks, which wait their turn
        batches = _prefetch(self.stream, self.steps) if is_read_only else map(self.stream.batch, self.steps)
        return (part for batch in batches for part in batch.split(self.micro_batches))


def _prefetch(stream: BatchStream, steps: range) -> Iterator[Batch]:
    """Yield the batch of each of `steps`, while a thread reads the next. A batch depends on its step alone."""
    with ThreadPoolExecutor(1) as reader:
        waiting: deque[Future[Batch]] = deque()
        for step in steps:
            waiting.append(reader.submit(stream.batch, step))
            if len(waiting) > _BATCHES_AHEAD:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)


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
