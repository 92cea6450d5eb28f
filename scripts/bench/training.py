"""Times training against a bare eager loop with the same network, batch, clipping and EMA."""

import copy
from functools import partial

import torch
from torch.nn.functional import mse_loss

from rfdistill.data.batches import TrainingStream
from rfdistill.distill.flow_module import FlowModule
from rfdistill.runtime.hardware import FLOAT32, PrecisionConfig, tune_process
from rfdistill.settings.recipe import TrainingRecipe
from scripts.bench.harness import Harness, Workload, print_ratio


def _get_steps_and_batch_size(harness: Harness) -> tuple[int, int]:
    return 500 if harness.is_cuda else 30, harness.settings.trainer.batch_size


def _prepare_bare_loop(harness: Harness) -> Workload:
    """Return a workload that trains a copy of the teacher in a plain PyTorch loop."""
    steps, batch_size = _get_steps_and_batch_size(harness)
    start = harness.inputs.teacher.module
    pixels, labels = (part.to(harness.device) for part in harness.inputs.splits.train.read())

    def train() -> None:
        unet, ema = copy.deepcopy(start).requires_grad_(True).train(), copy.deepcopy(start)
        optimizer = torch.optim.AdamW(unet.parameters(), 1e-3)
        for _ in range(steps):
            rows = torch.randint(len(pixels), (batch_size,), device=harness.device)
            x1 = pixels[rows] / 127.5 - 1
            x0, t = torch.randn_like(x1), torch.rand(batch_size, device=harness.device)
            loss = mse_loss(unet(x0 + t[:, None, None, None] * (x1 - x0), 1000 * t, labels[rows]).sample, x1 - x0)
            optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(unet.parameters(), 1.0)
            optimizer.step()
            with torch.no_grad():
                for old, new in zip(ema.parameters(), unet.parameters(), strict=True):
                    old.lerp_(new, 0.005)

    return train


def _prepare_rfdistill(tuned: PrecisionConfig | None, harness: Harness) -> Workload:
    """Return a workload that trains a copy of the teacher with `FlowModule`: in untuned float32 if `tuned` is None."""
    steps, batch_size = _get_steps_and_batch_size(harness)
    start = harness.inputs.teacher.with_precision(tuned or FLOAT32)
    if tuned:
        tune_process(harness.device)

    def train() -> None:  # the trainer's start-up is timed too
        recipe = TrainingRecipe(steps, lr=1e-3, warmup=0, decay=0.0, ema=0.995)
        module = FlowModule(start.clone(), seed=0, **recipe.as_kwargs())
        harness.train(module, TrainingStream(harness.inputs.splits.train, (0,), batch_size))

    return train


def run(harness: Harness) -> None:
    """Time the plain loop against rfdistill's trainer at each precision, and print the ratios."""
    precisions = {"like for like": None, **harness.precisions}
    setups = {name: partial(_prepare_rfdistill, precision) for name, precision in precisions.items()}
    timings = harness.time_interleaved({"bare": _prepare_bare_loop, **setups})
    steps, batch_size = _get_steps_and_batch_size(harness)
    for name, precision in precisions.items():
        title = f"Training, bare loop / ours {name} ({(precision or FLOAT32).dtype_name}), {steps * batch_size} images"
        print_ratio(title, timings["bare"], timings[name])
