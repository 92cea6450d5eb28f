"""Optimiser steps, which may each accumulate over several of Lightning's batches."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from lightning import Callback, LightningModule, Trainer

from rfdistill.training.module import TrainingModule


class Batch(Protocol):
    def split(self, count: int) -> Iterable[Any]: ...


class BatchStream(Protocol):
    """`batch(step)` is this rank's part of that step's global batch, and the same whenever it is asked for."""

    def batch(self, step: int) -> Batch: ...


@dataclass(frozen=True)
class StepLoader:
    """The loader of some steps of a stream."""

    stream: BatchStream
    steps: range
    parts: int

    def __len__(self) -> int:
        return len(self.steps) * self.parts

    def __iter__(self) -> Iterator[Any]:
        return (part for step in self.steps for part in self.stream.batch(step).split(self.parts))


class StepCallback(Callback):
    """Calls `after` once for each optimiser step."""

    def __init__(self, module: TrainingModule) -> None:
        self.module = module
        self._step = module.step

    def on_optimizer_step(self, step: int) -> None:
        raise NotImplementedError

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._step = self.module.step

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *args: Any) -> None:
        if self.module.step != self._step:
            self._step = self.module.step
            self.on_optimizer_step(self._step)
