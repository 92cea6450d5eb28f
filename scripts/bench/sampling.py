"""Times sampling against a diffusers scheduler loop with the same network, batch and grid."""

from functools import partial

import torch
from diffusers import FlowMatchEulerDiscreteScheduler

from rfdistill import FlowModel
from rfdistill.runtime.hardware import PrecisionConfig, tune_process
from scripts.bench.harness import Harness, Workload, print_ratio

STEPS = 16


def get_sample_counts(harness: Harness) -> tuple[int, int]:
    """Return how many images a sampling workload generates, and its batch size."""
    batch_size = harness.settings.eval.batch_size
    return batch_size * (20 if harness.is_cuda else 2), batch_size


def prepare_scheduler_loop(unet: torch.nn.Module | None, steps: int, harness: Harness) -> Workload:
    """Return a workload that samples with a diffusers Euler scheduler, from `unet` or else the harness's teacher."""
    count, batch_size = get_sample_counts(harness)
    unet = unet or harness.inputs.teacher.module
    shape = harness.inputs.splits.train.shape

    @torch.no_grad()
    def sample() -> None:
        scheduler = FlowMatchEulerDiscreteScheduler(invert_sigmas=True)
        for y in (torch.arange(count, device=harness.device) % 10).split(batch_size):
            scheduler.set_timesteps(sigmas=[1 - i / steps for i in range(steps)], device=harness.device)
            x = torch.randn(batch_size, *shape, device=harness.device)
            for t in scheduler.timesteps:
                x = scheduler.step(unet(x, t, y).sample, t, x).prev_sample

    return sample


def _prepare_rfdistill(precision: PrecisionConfig, harness: Harness) -> Workload:
    """Return a workload that samples from the harness's teacher with `FlowModel.sample`, at this precision."""
    count, batch_size = get_sample_counts(harness)
    splits = harness.inputs.splits
    tune_process(harness.device)
    model = FlowModel(
        harness.inputs.teacher.with_precision(precision), splits.train.shape, splits.classes, STEPS, harness.device
    )
    return partial(model.sample, count, batch_size=batch_size)


def run(harness: Harness) -> None:
    """Time the diffusers loop against rfdistill's sampler at each precision, and print the ratios."""
    setups = {name: partial(_prepare_rfdistill, precision) for name, precision in harness.precisions.items()}
    timings = harness.time_interleaved({"loop": partial(prepare_scheduler_loop, None, STEPS), **setups})
    count, _ = get_sample_counts(harness)
    for name, precision in harness.precisions.items():
        title = f"Sampling, diffusers loop / ours {name} ({precision.dtype_name}), {count} images"
        print_ratio(title, timings["loop"], timings[name])
