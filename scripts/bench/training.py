"""Training against a bare eager loop with the same network, batch, clipping and EMA."""

import copy
from functools import partial

import torch
from torch.nn.functional import mse_loss

from rfdistill.data.batches import TrainingStream
from rfdistill.distill.flow_module import FlowModule
from rfdistill.runtime.hardware import FLOAT32, PrecisionConfig, tune_process
from rfdistill.settings.recipe import TrainingRecipe
from scripts.bench.harness import Bench, Work, report


def _sizes(bench: Bench) -> tuple[int, int]:
    return 500 if bench.cuda else 30, bench.settings.trainer.batch_size


def _bare(bench: Bench) -> Work:
    (steps, size), start = _sizes(bench), bench.inputs.teacher.module
    pixels, labels = (part.to(bench.device) for part in bench.inputs.splits.train.read())

    def train() -> None:
        unet, average = copy.deepcopy(start).requires_grad_(True).train(), copy.deepcopy(start)
        optimizer = torch.optim.AdamW(unet.parameters(), 1e-3)
        for _ in range(steps):
            rows = torch.randint(len(pixels), (size,), device=bench.device)
            x1 = pixels[rows] / 127.5 - 1
            x0, t = torch.randn_like(x1), torch.rand(size, device=bench.device)
            loss = mse_loss(unet(x0 + t[:, None, None, None] * (x1 - x0), 1000 * t, labels[rows]).sample, x1 - x0)
            optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(unet.parameters(), 1.0)
            optimizer.step()
            with torch.no_grad():
                for old, new in zip(average.parameters(), unet.parameters(), strict=True):
                    old.lerp_(new, 0.005)

    return train


def _ours(tuned: PrecisionConfig | None, bench: Bench) -> Work:
    (steps, size), start = _sizes(bench), bench.inputs.teacher.with_precision(tuned or FLOAT32)
    if tuned:
        tune_process(bench.device)

    def train() -> None:  # the trainer's start-up is timed too
        module = FlowModule(start.clone(), seed=0, **TrainingRecipe(steps, 1e-3, 0, 0.0, 0.995).as_kwargs())
        bench.fit(module, TrainingStream(bench.inputs.splits.train, (0,), size))

    return train


def run(bench: Bench) -> None:
    speeds = {"like for like": None, **bench.speeds}
    timings = bench.race({"bare": _bare, **{name: partial(_ours, speed) for name, speed in speeds.items()}})
    steps, size = _sizes(bench)
    for name, speed in speeds.items():
        title = f"Training, bare loop / ours {name} ({(speed or FLOAT32).dtype_name}), {steps * size} images"
        report(title, timings["bare"], timings[name])
