"""Sampling against a diffusers scheduler loop with the same network, batch and grid."""

from functools import partial

import torch
from diffusers import FlowMatchEulerDiscreteScheduler

from rfdistill import FlowModel
from rfdistill.runtime.hardware import PrecisionConfig, tune_process
from scripts.bench.harness import Bench, Work, report

STEPS = 16


def sizes(bench: Bench) -> tuple[int, int]:
    size = bench.settings.eval.batch_size
    return size * (20 if bench.cuda else 2), size


def scheduler_loop(unet: torch.nn.Module | None, steps: int, bench: Bench) -> Work:
    (count, size), unet, shape = sizes(bench), unet or bench.inputs.teacher.module, bench.inputs.splits.train.shape

    @torch.no_grad()
    def sample() -> None:
        scheduler = FlowMatchEulerDiscreteScheduler(invert_sigmas=True)
        for y in (torch.arange(count, device=bench.device) % 10).split(size):
            scheduler.set_timesteps(sigmas=[1 - i / steps for i in range(steps)], device=bench.device)
            x = torch.randn(size, *shape, device=bench.device)
            for t in scheduler.timesteps:
                x = scheduler.step(unet(x, t, y).sample, t, x).prev_sample

    return sample


def _ours(speed: PrecisionConfig, bench: Bench) -> Work:
    (count, size), splits = sizes(bench), bench.inputs.splits
    tune_process(bench.device)
    model = FlowModel(
        bench.inputs.teacher.with_precision(speed), splits.train.shape, splits.classes, STEPS, bench.device
    )
    return partial(model.sample, count, batch_size=size)


def run(bench: Bench) -> None:
    timings = bench.race(
        {"loop": partial(scheduler_loop, None, STEPS), **{name: partial(_ours, s) for name, s in bench.speeds.items()}}
    )
    for name, speed in bench.speeds.items():
        title = f"Sampling, diffusers loop / ours {name} ({speed.dtype_name}), {sizes(bench)[0]} images"
        report(title, timings["loop"], timings[name])
