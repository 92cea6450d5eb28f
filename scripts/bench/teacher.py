"""The time to a good Fashion-MNIST teacher: the preset, against a tuned Adam recipe that sees twice the images."""

from dataclasses import dataclass, replace
from functools import partial

import torch

from rfdistill.distill.flow_module import FlowModule
from rfdistill.flow.sampling import Sampling
from rfdistill.models.unet import zero_last_layers
from rfdistill.runtime.hardware import tune_process
from rfdistill.settings.recipe import TrainingRecipe
from scripts.bench.harness import Bench, Timing, report

ADAM, ADAM_BATCH = TrainingRecipe(3000, 2e-3, 100, 0.5, 0.995), 64


@dataclass(frozen=True)
class Trained:
    """The scores are on validation images, and are not timed."""

    seconds: float
    megabytes: float
    risk: float
    fd: float


def _train(recipe: TrainingRecipe, batch_size: int, seed: int, sampling: Sampling, bench: Bench) -> Trained:
    tune_process(bench.device)
    start = bench.inputs.teacher.reinitialize((seed, "teacher")).with_precision(bench.speeds["tuned"])
    if recipe != ADAM and bench.settings.teacher.zero_init:
        zero_last_layers(start)
    module = FlowModule(start, seed=seed, **recipe.as_kwargs())
    if recipe == ADAM and not bench.cuda:  # that recipe's time is for torch's default layout
        module.network.to(memory_format=torch.contiguous_format)
    stream = replace(bench.draws, seed=seed).training_stream("teacher", batch_size=batch_size)
    measured = bench.measure(partial(bench.fit, module, stream))
    return Trained(*measured, bench.risk(module.field), bench.fd(module.field, sampling))


def trained(bench: Bench, steps: int | None, seed: int, sampling: Sampling) -> Trained:
    """By the preset's recipe for `steps`, or else by Adam's."""
    preset = replace(bench.settings.teacher, steps=steps or 1), bench.settings.trainer.batch_size
    found = bench.apart(partial(_train, *(preset if steps else (ADAM, ADAM_BATCH)), seed, sampling))
    name = f"the preset for {steps} steps" if steps else "Adam"
    print(f"  {name}: {found.seconds:.0f} s, risk {found.risk:.4f}, Feature-FD {found.fd:.2f}", flush=True)
    return found


def run(bench: Bench) -> None:
    preset, adam = Timing(), Timing()
    for seed in range(bench.long_repeats):
        for timing, steps in ((preset, bench.settings.teacher.steps), (adam, None)):
            found = trained(bench, steps, seed, Sampling(16))
            timing.add(found.seconds, found.megabytes)
    report("Training a teacher, the preset / Adam", preset, adam)
