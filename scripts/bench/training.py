"""Training against a bare eager loop with the same network, batch, clipping and EMA."""

import copy
from functools import partial

import torch
from torch.nn.functional import mse_loss

from rfdistill.data.batches import TrainingStream
from rfdistill.runtime.hardware import EXACT, Speed
from rfdistill.settings.experiment import Recipe
from rfdistill.training.regression import Regression, Target
from scripts.bench.harness import Bench, report


def run(bench: Bench) -> None:
    steps, size = 500 if bench.device.type == "cuda" else 20, bench.settings.trainer.batch_size
    start, images = bench.inputs.teacher, bench.inputs.splits.train
    pixels, labels = (part.to(bench.device) for part in images.read())

    def bare() -> None:
        unet, average = copy.deepcopy(start.unet).requires_grad_(True).train(), copy.deepcopy(start.unet)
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

    def ours(speed: Speed) -> None:  # the trainer's start-up is timed too
        module = Regression(start.at(speed), Target(), Recipe(steps, 1e-3, 0, 0.0, 0.995), (0,))
        bench.fitter.fit("teacher", module, TrainingStream(images, (0,), size), bench.folder / "unused.ckpt")

    speeds = {"like for like": EXACT, **bench.speeds}
    timings = bench.race({"bare": bare, **{name: partial(ours, speed) for name, speed in speeds.items()}})
    for name, speed in speeds.items():
        title = f"Training, bare loop / ours {name} ({speed.precision}), {steps * size} images"
        report(title, timings["bare"], timings[name], "≥ 0.95" if name == "like for like" else "≥ 1.5")
