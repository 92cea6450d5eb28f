"""How much there is to spend, in forward passes of one image, and how long that takes here."""

import time
from collections.abc import Callable, Sequence

import torch

from rfdistill.evaluation.evaluator import Evaluator
from rfdistill.flow.path import Interpolant
from rfdistill.models.network import Network
from rfdistill.results.record import StoredRecord
from rfdistill.runtime import ranks
from rfdistill.settings.improve import ImproveSettings

TRAINING_PASSES = 3  # a forward pass, and a backward pass that costs two
SAMPLER_TRIALS = 10  # at most, in the search for the best sampler


class Budget(StoredRecord):
    """`seconds` is what the `passes` are expected to take. The rest are the sizes that follow from them."""

    passes: int
    seconds: float
    search_samples: int
    confirm_samples: int
    real_images: int

    @classmethod
    def from_passes(cls, settings: ImproveSettings, calls: int, passes: int, seconds: float = 0.0) -> "Budget":
        def share(part: float, each: int, least: int, most: int) -> int:
            return min(max(round(part * passes / each), least), most)

        return cls(
            passes=passes,
            seconds=seconds,
            search_samples=settings.search_samples or share(0.1, SAMPLER_TRIALS * (calls + 1), 32, 5000),
            confirm_samples=settings.confirm_samples or share(0.07, 2 * calls, 64, 10_000),
            real_images=share(0.03, 1, 256, 20_000),
        )

    @property
    def scored_samples(self) -> int:
        """About how many samples the judges see."""
        return SAMPLER_TRIALS * self.search_samples + 2 * self.confirm_samples


def default_passes(calls: int) -> int:
    return 103_000 + 18_000 * min(calls, 32)


def plan_budget(settings: ImproveSettings, calls: int, passes: int, pace: tuple[float, float]) -> Budget:
    """`passes`, unless the settings give a time. `pace` is the seconds of a pass, and of judging an image."""
    seconds = settings.passes_or_seconds[1]

    def expected(count: int) -> float:
        return count * pace[0] + Budget.from_passes(settings, calls, count).scored_samples * pace[1]

    for _ in range(20 if seconds else 0):  # the judges' share depends on the passes
        passes = max(1, round(passes * (seconds or 0) / expected(passes)))
    return Budget.from_passes(settings, calls, passes, expected(passes))


def measure_image_times(
    network: Network, batch: Interpolant, judge: Evaluator, names: Sequence[str]
) -> tuple[float, float]:
    """Over all ranks, each of which is as fast as this one."""
    learner = network.clone().unfreeze(afresh=False)
    pixels = judge.to_pixels(batch.x)

    def step() -> None:
        learner(batch.x, batch.t, batch.labels).square().mean().backward()

    def judging() -> None:
        for name in names:
            judge.extractors[name](judge.to_pixels(batch.x) if name == names[0] else pixels)

    images = len(batch.x) * ranks.get_world_size()
    return _seconds(step, 4, network.device) / (TRAINING_PASSES * images), _seconds(judging, 1, network.device) / images


def _seconds(work: Callable[[], None], repeats: int, device: torch.device) -> float:
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - started)
    return sum(times[1:]) / repeats  # the first warms up


def format_duration(seconds: float) -> str:
    return (
        f"{seconds:.0f} s"
        if seconds < 90
        else f"{seconds / 60:.0f} min"
        if seconds < 9000
        else f"{seconds / 3600:.1f} h"
    )
