"""Sampling against a diffusers scheduler loop with the same network, batch and grid."""

from functools import partial

import torch
from diffusers import FlowMatchEulerDiscreteScheduler

from rfdistill.flow.sampler import sample_batches
from rfdistill.runtime.hardware import Speed
from scripts.bench.harness import Bench, report

STEPS = 16


def run(bench: Bench) -> None:
    size, field, shape = bench.settings.eval.batch_size, bench.inputs.teacher, bench.inputs.splits.train.shape
    count = size * (20 if bench.device.type == "cuda" else 1)
    labels = torch.arange(count) % 10

    @torch.no_grad()
    def scheduler_loop() -> None:
        scheduler = FlowMatchEulerDiscreteScheduler(invert_sigmas=True)
        for y in labels.to(bench.device).split(size):
            scheduler.set_timesteps(sigmas=[1 - i / STEPS for i in range(STEPS)], device=bench.device)
            x = torch.randn(size, *shape, device=bench.device)
            for t in scheduler.timesteps:
                x = scheduler.step(field.unet(x, t, y).sample, t, x).prev_sample

    def ours(speed: Speed) -> None:
        list(sample_batches(field.at(speed), (0,), range(count), shape, STEPS, labels, size, bench.device))

    timings = bench.race({"loop": scheduler_loop, **{name: partial(ours, s) for name, s in bench.speeds.items()}})
    for name, speed in bench.speeds.items():
        title = f"Sampling, diffusers loop / ours {name} ({speed.precision}), {count} images"
        report(title, timings["loop"], timings[name], "≥ 1.3")
