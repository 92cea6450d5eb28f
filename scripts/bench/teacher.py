"""Times the training of a Fashion-MNIST teacher: the preset, against a tuned Adam recipe on twice the images."""

from dataclasses import dataclass, replace
from functools import partial

import torch

from rfdistill.distill.flow_module import FlowModule
from rfdistill.flow.sampling import Sampling
from rfdistill.models.unet import zero_last_layers
from rfdistill.runtime.hardware import tune_process
from rfdistill.settings.recipe import TrainingRecipe
from scripts.bench.harness import Harness, Timing, print_ratio

ADAM = TrainingRecipe(steps=3000, lr=2e-3, warmup=100, decay=0.5, ema=0.995)
ADAM_BATCH = 64


@dataclass(frozen=True)
class TeacherResult:
    """The time and peak memory of training one teacher, and its validation scores, which are not timed."""

    seconds: float
    megabytes: float
    risk: float
    fd: float


def _train_with_recipe(
    recipe: TrainingRecipe, batch_size: int, seed: int, sampling: Sampling, harness: Harness
) -> TeacherResult:
    """Train a new teacher in this process, and return the cost of training and the teacher's scores."""
    tune_process(harness.device)
    start = harness.inputs.teacher.reinitialize((seed, "teacher")).with_precision(harness.precisions["tuned"])
    if recipe != ADAM and harness.settings.teacher.zero_init:
        zero_last_layers(start)
    module = FlowModule(start, seed=seed, **recipe.as_kwargs())
    if recipe == ADAM and not harness.is_cuda:  # that recipe's time is for torch's default layout
        module.network.to(memory_format=torch.contiguous_format)
    stream = replace(harness.streams, seed=seed).training_stream("teacher", batch_size=batch_size)
    measured = harness.measure(partial(harness.train, module, stream))
    return TeacherResult(*measured, harness.measure_risk(module.field), harness.measure_fd(module.field, sampling))


def train_and_score(harness: Harness, steps: int | None, seed: int, sampling: Sampling) -> TeacherResult:
    """Train, score and print a teacher in a new process: by the preset for `steps`, or if that is None by Adam."""
    if steps:
        recipe: TrainingRecipe = replace(harness.settings.teacher, steps=steps)
        batch_size = harness.settings.trainer.batch_size
    else:
        recipe, batch_size = ADAM, ADAM_BATCH
    result = harness.run_in_subprocess(partial(_train_with_recipe, recipe, batch_size, seed, sampling))
    name = f"the preset for {steps} steps" if steps else "Adam"
    print(f"  {name}: {result.seconds:.0f} s, risk {result.risk:.4f}, Feature-FD {result.fd:.2f}", flush=True)
    return result


def run(harness: Harness) -> None:
    """Train teachers by the preset and by the Adam recipe, and print the ratio of their times."""
    preset, adam = Timing(), Timing()
    for seed in range(harness.long_repeats):
        for timing, steps in ((preset, harness.settings.teacher.steps), (adam, None)):
            result = train_and_score(harness, steps, seed, Sampling(16))
            timing.add(result.seconds, result.megabytes)
    print_ratio("Training a teacher, the preset / Adam", preset, adam)
