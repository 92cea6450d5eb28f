"""Timing a few steps of a training module, as the trainer really takes them."""

import time
from itertools import pairwise
from statistics import median

from lightning import LightningModule, Trainer

from rfdistill.models.network import PassCounter, count_passes
from rfdistill.runtime import ranks, signals
from rfdistill.training.module import TrainingModule
from rfdistill.training.stage_trainer import StageTrainer
from rfdistill.training.steps import Batch, StepCallback

_MAX_STEPS, _MAX_SECONDS = 8, 2.0


class _Stopwatch(StepCallback):
    """Notes the time of each step and the passes of the first, and ends training once it has seen enough."""

    def __init__(self, module: TrainingModule, counter: PassCounter) -> None:
        super().__init__(module)
        self.counter, self.passes = counter, 0
        self.times: list[float] = []

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Start the clock, and take the signals back from Lightning."""
        super().on_train_start(trainer, pl_module)
        signals.install_handlers()
        self.times.append(time.perf_counter())

    def on_optimizer_step(self, step: int) -> None:
        """Note the time. The first step warms up, so a second always follows."""
        next(self.module.parameters()).flatten()[0].item()  # waits for a GPU
        self.times.append(time.perf_counter())
        self.passes = self.passes or self.counter.passes
        is_enough = step > 1 and self.times[-1] - self.times[0] > _MAX_SECONDS
        self.module.trainer.should_stop = ranks.all_reduce_any(is_enough)[0]


def time_steps(trainer: StageTrainer, module: TrainingModule, batch: Batch) -> tuple[int, float]:
    """Train `module` briefly on `batch`, and return the passes of a step on all ranks together, and its seconds."""
    accumulate = trainer.settings.accumulate
    with count_passes() as counter, signals.defer_signals():
        stopwatch = _Stopwatch(module, counter)
        options = {"gradient_clip_val": trainer.settings.clip, "accumulate_grad_batches": accumulate}
        lightning = trainer.build_trainer(module.network, max_epochs=1, callbacks=[stopwatch], **options)
        lightning.fit(module, iter(_MAX_STEPS * list(batch.split(accumulate))))
    ends = stopwatch.times[1:]
    return sum(ranks.all_gather(stopwatch.passes)), median(b - a for a, b in pairwise(ends))
