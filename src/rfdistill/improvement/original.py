"""The sampler that a model's owner runs today, and how long samplers take."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from rfdistill.flow import keys
from rfdistill.flow.fields import VelocityField
from rfdistill.flow.sampling import Sampling
from rfdistill.improvement.budget import Speed
from rfdistill.models.network import Network
from rfdistill.models.stock_schedulers import PIPELINE_STEPS, build_owner_sampling
from rfdistill.runs.lifecycle import Run
from rfdistill.runtime import ranks

log = logging.getLogger(__name__)

_STEPS = (8, 16, 32, 64)
_SMALL_CHANGE = 0.025  # of the samples' spread, when the steps are doubled
_NOISES = 8
_ENOUGH_SECONDS = 0.5  # for a timing


def find_original_sampling(run: Run) -> Sampling:
    """Return how the owner samples the teacher: in `teacher.nfe` steps, or their pipeline's, or as many as matter."""
    requested, scheduler, teacher = run.inputs.samplings[0], run.inputs.scheduler, _load_teacher(run)

    if own := teacher.adapter.get_own_sampling(teacher):
        log.info("The original is your pipeline with %s. teacher.nfe and teacher.options change that.", own)
        return own

    def with_steps(steps: int) -> Sampling:
        stock = build_owner_sampling(teacher, scheduler, steps, requested.guidance)
        return stock if stock.solver and requested.sampler == "euler" else replace(requested, nfe=steps, start=0.0)

    def sample(steps: int) -> Tensor:
        return _draw(run, teacher, with_steps(steps), _NOISES).flatten(1)

    def count_enough_steps() -> int:
        coarse = sample(_STEPS[0])
        for steps in _STEPS[:-1]:
            fine = sample(2 * steps)
            if (fine - coarse).square().mean(1).median() < _SMALL_CHANGE**2 * fine.var(0).mean():
                return steps
            coarse = fine
        return _STEPS[-1]

    if steps := run.settings.teacher.nfe:
        reason = "as teacher.nfe says"
    elif steps := scheduler.get("num_inference_steps"):
        steps, reason = min(steps, PIPELINE_STEPS), f"as its config says, up to {PIPELINE_STEPS}. Or set teacher.nfe"
    elif scheduler:
        steps, reason = PIPELINE_STEPS, "as its pipeline does. Set teacher.nfe if you take another number"
    else:
        steps = ranks.run_on_rank_zero(count_enough_steps)
        reason = "since more change little. Set teacher.nfe to the steps that you take"
    log.info("The original is your model with %s, %s.", original := with_steps(steps), reason)
    return original


def measure_speed(run: Run) -> Speed:
    """Time one call of the teacher, and the judges, for all ranks working at once."""
    teacher, evaluator, world_size = _load_teacher(run), run.evaluator, ranks.get_world_size()

    def measure() -> Speed:
        sampling = Sampling(2)
        count, seconds = _time_growing_batch(run, lambda count: _draw(run, teacher, sampling, count))
        points = _draw(run, teacher, sampling, count)

        def judge(count: int) -> None:
            pixels = evaluator.to_pixels(points[torch.arange(count) % len(points)])
            for name in run.inputs.choosing_features:
                evaluator.extractors[name](pixels)

        return Speed(
            call=seconds / (sampling.calls * world_size), judges=_time_growing_batch(run, judge)[1] / world_size
        )

    return ranks.run_on_rank_zero(measure)


def time_samplings(run: Run, samplings: dict[str, Sampling], batch_size: int | None = None) -> dict[str, float]:
    """Return the seconds of a sample under each of `samplings`, at `batch_size` or else at one that suits the device.

    Every network of a run has the teacher's architecture, so that stands for all.
    """
    field = _load_teacher(run)

    def prepare(sampling: Sampling, count: int) -> Callable[[], object]:
        """Return the sampling of `count` rows alone, with their noise and conditions on the device already."""
        given = run.streams.sample_request("trial", count, sampling).labels
        noise = keys.draw_noise((), range(count), run.evaluator.shape).to(run.device)
        labels = None if given is None else given[:count].to(run.device)
        return lambda: sampling.run(field, noise, labels).flatten()[0].item()

    def measure() -> dict[str, float]:
        cheapest = min(samplings.values(), key=lambda sampling: sampling.calls)
        count = batch_size or _time_growing_batch(run, lambda count: prepare(cheapest, count)())[0]
        return {
            name: _time(prepare(sampling, count), is_warm=not batch_size) / count
            for name, sampling in samplings.items()
        }

    return ranks.run_on_rank_zero(measure)


def _load_teacher(run: Run) -> Network:
    """Load the teacher at the run's precision, uncompiled, and build the evaluator while all ranks take part."""
    assert run.evaluator
    return run.networks.load("teacher").with_precision(run.networks.choose_precision(0))


def _draw(run: Run, field: VelocityField, sampling: Sampling, count: int) -> Tensor:
    """Return `count` samples of `field`, always from the same noise, once the device has finished them."""
    samples = torch.cat(list(run.evaluator.iter_samples(field, run.streams.sample_request("trial", count, sampling))))
    samples.flatten()[0].item()
    return samples


def _time_growing_batch(run: Run, work: Callable[[int], object]) -> tuple[int, float]:
    """Return the batch size at which `work(size)` was timed, and its seconds for one row.

    That is `eval.batch_size`, or a smaller one that already takes long enough.
    """
    count = min(4, largest := run.settings.eval.batch_size)
    while (seconds := _time(partial(work, count))) < _ENOUGH_SECONDS and count < largest:
        count = min(4 * count, largest)
    return count, seconds / count


def _time(work: Callable[[], object], is_warm: bool = False) -> float:
    """Return the least seconds of a few runs of `work`, or of one if it is slow and its kernels are compiled."""
    times: list[float] = []
    while len(times) < (1 if is_warm else 2) or (len(times) < 8 and sum(times) < _ENOUGH_SECONDS / 2):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)
