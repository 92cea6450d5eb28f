"""Finding the unchanged teacher's best sampler for a number of network calls: the baseline that needs no training.

The paired distance ranks many samplings, and the judges' FD decides among a few.
"""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import geometric_mean

from rfdistill.correction.budget import RANKED_SAMPLERS
from rfdistill.correction.context import SearchContext
from rfdistill.correction.teacher_paths import PATH_START
from rfdistill.evaluation.uncertainty import Estimate, geometric_mean_estimate
from rfdistill.flow.samplers import SAMPLERS
from rfdistill.flow.sampling import Sampling
from rfdistill.models.stock_schedulers import list_stock_samplings
from rfdistill.results.details import SamplerTrial

log = logging.getLogger(__name__)

_SHIFT_RATIO = 1.5  # between neighbouring time shifts
_START_STEP, _LAST_START = 0.1, 0.7

Move = Callable[[Sampling], Sampling]  # returns a neighbour, or the same sampling if it has none in that direction


@dataclass(frozen=True)
class SamplerScores:
    """The teacher's paired distance under each ranked sampling, and the finalists' FDs by feature extractor."""

    scores: dict[Sampling, dict[str, Estimate]]
    judges: list[str]
    distances: dict[Sampling, Estimate] = field(default_factory=dict)

    def mean_fd(self, sampling: Sampling) -> float:
        """Return the geometric mean over the judges of the FD under `sampling`."""
        return geometric_mean(max(self.scores[sampling][name].value, 1e-12) for name in self.judges)

    @property
    def best(self) -> Sampling:
        """The sampling with the lowest mean FD over the judges, and so the hardest baseline for a correction."""
        return min(self.scores, key=self.mean_fd)

    @property
    def nearest(self) -> Sampling:
        """The sampling with the lowest paired distance."""
        return min(self.distances, key=lambda sampling: self.distances[sampling].value)

    def score_in(self, features: list[str]) -> dict[Sampling, Estimate]:
        """Return each finalist's mean FD over `features`. Without features, there are no scores."""
        finalists = self.scores.items() if features else ()
        return {sampling: geometric_mean_estimate([fds[name] for name in features]) for sampling, fds in finalists}

    def best_in(self, features: list[str]) -> Sampling:
        """Return the sampling with the lowest mean FD over `features`, or the nearest if there are none."""
        scores = self.score_in(features)
        return min(scores, key=lambda sampling: scores[sampling].value) if features else self.nearest

    def find_path_start(self, chosen: Sampling) -> float:
        """Return the latest start of the paths that a student with the `chosen` sampling should learn from.

        Where FD chose a later start than the distance would, the Gaussians know more than the teacher does up to
        there. The paths then start as much later, or they would teach its errors back.
        """
        nearest = self.nearest if self.distances else chosen
        return round(PATH_START + max(0.0, chosen.start - nearest.start), 2)

    def to_trials(self, samplings: Iterable[Sampling]) -> list[SamplerTrial]:
        """Return a record of each of `samplings` and its scores, for the run's results."""
        return [
            SamplerTrial(
                sampler=sampling.sampler,
                nfe=sampling.nfe,
                shift=sampling.shift,
                start=sampling.start,
                fd={name: estimate.value for name, estimate in self.scores.get(sampling, {}).items()},
                distance=self.distances[sampling].value if sampling in self.distances else None,
            )
            for sampling in samplings
        ]


SamplerSearch = Callable[[SearchContext, Sampling, list[str], list[str], str], SamplerScores]  # as `search_samplers`


def search_samplers(
    context: SearchContext, requested: Sampling, judges: list[str], extra_features: list[str], stage: str
) -> SamplerScores:
    """Search the solver, the grid and the Gaussian start with which the teacher does best in the `requested` calls.

    The finalists are `requested`, the nearest sampling, and its neighbours for as long as the `judges`' mean FD falls.
    They are needed since a sampler can be better than the teacher's own flow, which the distance counts against it.
    `extra_features` are scored too, but do not steer. The cost is added to `stage`.
    """
    results, teacher = SamplerScores({}, judges), context.teacher.with_precision(context.precision)
    first = _change_sampler("multistep", requested.with_sampler("euler"))
    first = replace(first, start=PATH_START) if context.is_start_free else first
    names, meter = list(dict.fromkeys([*judges, *extra_features])), context.load_path_meter(first)

    def measure_distance(sampling: Sampling) -> float | None:
        """Return the paired distance under `sampling`, or None if it is new and the trials are used up."""
        if sampling not in results.distances and len(results.distances) < RANKED_SAMPLERS:
            results.distances[sampling] = meter.measure(f"{stage} by distance", teacher, sampling)
        return results.distances[sampling].value if sampling in results.distances else None

    def measure_fd(sampling: Sampling) -> float | None:
        """Return the judges' mean FD under `sampling`, or None if it is new and the trials are used up."""
        if sampling not in results.scores and len(results.scores) < context.budget.finalists:
            request = context.streams.sample_request("search", context.budget.search_samples, sampling)
            results.scores[sampling] = context.estimate_fds(stage, teacher, request, names, context.search_split)
        return results.mean_fd(sampling) if sampling in results.scores else None

    stock = [] if requested.start else list_stock_samplings(teacher, requested)
    for sampling in (requested, *stock):
        measure_distance(sampling)
    moves = list(_iter_moves(context.is_start_free))
    _descend(first, moves, measure_distance)
    nearest = results.nearest
    for sampling in (requested, nearest):
        measure_fd(sampling)
    if context.is_start_free and nearest.solver is None:  # the Gaussians may know more than a weak teacher does
        measure_fd(_move_start(2 * _START_STEP, nearest))
    _descend(results.best, moves, measure_fd)
    log.info("The teacher's best sampler for %d calls: %s.", requested.calls, results.best)
    return results


def _descend(current: Sampling, moves: list[Move], measure: Callable[[Sampling], float | None]) -> None:
    """Repeat each of `moves` for as long as it lowers `measure`, until none does or `measure` has no trials left."""
    lowest, visited = measure(current), None
    while current != visited and lowest is not None and current.solver is None:
        visited = current
        for move in moves:
            while (score := measure(move(current))) is not None and score < lowest:
                current, lowest = move(current), score


def _iter_moves(is_start_free: bool) -> Iterator[Move]:
    """Yield the ways to change a sampling at the same calls, those that tend to matter most first."""
    if is_start_free:
        yield partial(_move_start, _START_STEP)
    yield from (partial(_change_sampler, name) for name in ("multistep_euler", "multistep"))
    yield from (partial(_move_shift, step) for step in (-1, 1))
    if is_start_free:
        yield partial(_move_start, -_START_STEP)
    yield from (partial(_change_sampler, name) for name, sampler in SAMPLERS.items() if sampler.calls)


def _move_start(step: float, sampling: Sampling) -> Sampling:
    """Return `sampling` with its Gaussian start later by `step`, within the range that is searched."""
    return replace(sampling, start=min(max(0.0, round(sampling.start + step, 2)), _LAST_START))


def _move_shift(step: int, sampling: Sampling) -> Sampling:
    """Return `sampling` with its shift `step` powers of the ratio higher. No shift changes a single step."""
    power = max(round(math.log(sampling.shift, _SHIFT_RATIO)) + step, -6)
    return replace(sampling, shift=round(_SHIFT_RATIO**power, 2)) if sampling.nfe > 1 else sampling


def _change_sampler(name: str, sampling: Sampling) -> Sampling:
    """Return `sampling` with the solver `name`, or unchanged if whole steps of that cannot make its calls."""
    if sampling.evaluations <= {"multistep": 1, "multistep_euler": 2}.get(name, 0):
        name = "euler"  # it is the same, with so few steps
    changed = sampling.with_sampler(name)
    if changed.calls != sampling.calls:
        return sampling
    return changed if changed.nfe > 1 else replace(changed, shift=1.0)
