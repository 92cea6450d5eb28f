"""The compute budget of `improve`, counted in forward passes of one image, and the time that it takes here."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from rfdistill.evaluation.evaluator import Evaluator
from rfdistill.flow.path import Interpolant
from rfdistill.models.network import Network
from rfdistill.results.record import StoredRecord
from rfdistill.runtime import ranks
from rfdistill.settings.improve import ImproveSettings

TRAINING_PASSES = 3  # a forward pass, and a backward pass that costs two
SAMPLER_TRIALS = 10  # the scored sample sets that a tenth of the budget has to pay for, in the search for a sampler
RANKED_SAMPLERS = 20  # at most, by the paired distance
_CANDIDATE_TRIALS = 5  # about, for the corrections and their checkpoints
_MIN_PATH_STEPS = 12
_MIN_CONFIRM_PATHS = 20
_SLOW_IMAGE_SECONDS = 0.1  # of a training step: beyond it, timing whole batches would itself take minutes


class Budget(StoredRecord):
    """The compute that `improve` may spend, in forward `passes` of one image, and the sample sizes that follow.

    `seconds` is the expected duration. Each trial of the search generates `search_samples` samples, and each side of
    the confirmation `confirm_samples`. The teacher's own features are fitted on at most `real_images` images.
    Samplers are ranked on `paths` of the teacher's paths, and `finalists` of them get an FD.

    `corrections` are those that it pays for. Where the defaults would have taken too long, `reduced` has the settings
    that were lowered, by dotted key, and only the first `validation_images` are used.
    """

    passes: int
    seconds: float
    search_samples: int
    confirm_samples: int
    real_images: int
    paths: int = 8
    finalists: int = SAMPLER_TRIALS
    corrections: list[str] | None = None
    reduced: dict[str, Any] | None = None
    validation_images: int | None = None

    @classmethod
    def from_passes(cls, settings: ImproveSettings, calls: int, passes: int, seconds: float = 0.0) -> "Budget":
        """Divide `passes` for a sampler of `calls` network calls. Sample sizes that the settings give are kept."""

        def affordable_images(share: float, passes_each: int, minimum: int, maximum: int) -> int:
            """Return how many images a `share` of the budget pays for, clamped to the limits."""
            return min(max(round(share * passes / passes_each), minimum), maximum)

        search_samples = affordable_images(0.1, passes_each=SAMPLER_TRIALS * (calls + 1), minimum=32, maximum=5000)
        confirm_samples = affordable_images(0.07, passes_each=2 * calls, minimum=64, maximum=10_000)
        return cls(
            passes=passes,
            seconds=seconds,
            search_samples=settings.search_samples or search_samples,
            confirm_samples=settings.confirm_samples or confirm_samples,
            real_images=affordable_images(0.03, passes_each=1, minimum=256, maximum=20_000),
            paths=affordable_images(0.03, count_ranking_passes(calls), minimum=8, maximum=64),
            finalists=affordable_images(0.08, search_samples * (calls + 1), minimum=3, maximum=8),
        )

    @property
    def confirm_paths(self) -> int:
        """The number of paths on which the paired distance may confirm a result."""
        return max(self.paths, _MIN_CONFIRM_PATHS)

    @property
    def scored_samples(self) -> int:
        """The approximate number of samples that the judges score, in the search and the confirmation."""
        return (self.finalists + _CANDIDATE_TRIALS) * self.search_samples + 4 * self.confirm_samples


def count_path_steps(student_steps: int) -> int:
    """Return how many steps the teacher takes along a path, for a student that takes `student_steps`."""
    return max(_MIN_PATH_STEPS, 3 * student_steps)


def count_ranking_passes(calls: int) -> int:
    """Return the most forward passes that one path costs in the ranking of samplers of `calls` network calls."""
    return count_path_steps(calls) + RANKED_SAMPLERS * calls


def default_passes(calls: int) -> int:
    """Return the default budget, in forward passes, for a sampler that makes `calls` network calls."""
    # A sampler with more calls has less to correct, so the calls after the fourth add less.
    return 103_000 + 18_000 * min(calls, 4) + 7_000 * max(0, min(calls, 32) - 4)


def plan_budget(settings: ImproveSettings, calls: int, passes: int, image_times: tuple[float, float]) -> Budget:
    """Return a budget of `passes` with its expected duration, or one that fills the time that the settings give.

    `image_times` holds the seconds of one forward pass, and those that the judges take for one image.
    """
    seconds = settings.passes_or_seconds[1]
    pass_seconds, judge_seconds = image_times

    def expected_seconds(count: int) -> float:
        """Return how long a budget of `count` forward passes takes, with the judges' time."""
        return count * pass_seconds + Budget.from_passes(settings, calls, count).scored_samples * judge_seconds

    if seconds:
        for _ in range(20):  # a fixed-point iteration, since the judges' time depends on the passes
            passes = max(1, round(passes * seconds / expected_seconds(passes)))
    return Budget.from_passes(settings, calls, passes, expected_seconds(passes))


def measure_image_times(
    network: Network, batch: Interpolant, evaluator: Evaluator, names: Sequence[str]
) -> tuple[float, float]:
    """Return the seconds per image of one forward pass of `network`, and of the feature extractors `names` together.

    The times are for all ranks working at once, each taken to be as fast as this one.
    """
    trainable = network.clone().unfreeze(from_scratch=False)

    def forward_and_backward(part: Interpolant) -> None:
        trainable(part.x, part.t, part.labels).square().mean().backward()

    def extract_features() -> None:
        """Decode the batch to pixels once, and run every feature extractor on it."""
        pixels = evaluator.to_pixels(batch.x)
        for name in names:
            evaluator.extractors[name](pixels)

    part = batch.split(max(1, len(batch.x) // 2))[0]
    seconds = _measure_seconds(lambda: forward_and_backward(part), repeats=2, device=network.device)
    if network.device.type == "cuda" or seconds < _SLOW_IMAGE_SECONDS * len(part.x):
        part, seconds = batch, _measure_seconds(lambda: forward_and_backward(batch), repeats=4, device=network.device)
    extraction_seconds = _measure_seconds(extract_features, repeats=1, device=network.device)
    world_size = ranks.get_world_size()
    return seconds / (TRAINING_PASSES * len(part.x) * world_size), extraction_seconds / (len(batch.x) * world_size)


def measure_feature_time(extractors: Sequence[Callable[[Tensor], list[Tensor]]], points: Tensor) -> float:
    """Return the seconds per image that differentiable feature `extractors` take on `points`, forward and backward."""

    def forward_and_backward() -> None:
        for extract in extractors:
            torch.stack([rows.sum() for rows in extract(points.detach().requires_grad_())]).sum().backward()

    return _measure_seconds(forward_and_backward, repeats=1, device=points.device) / (
        len(points) * ranks.get_world_size()
    )


def _measure_seconds(work: Callable[[], None], repeats: int, device: torch.device) -> float:
    """Return the mean wall-clock time of `repeats` calls of `work`, after one call to warm up."""
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - started)
    return sum(times[1:]) / repeats


def format_duration(seconds: float) -> str:
    """Return a duration as short text, such as "45 s", "20 min" or "3.5 h"."""
    if seconds < 90:
        return f"{seconds:.0f} s"
    if seconds < 9000:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"
