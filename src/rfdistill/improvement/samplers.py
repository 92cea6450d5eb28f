"""Finding the unchanged teacher's best sampler for a number of network calls: the baseline that needs no training.

The paired distance ranks many samplings, and the validation scores decide among a few. The distance is how far
samples land from where many of the teacher's steps take the same noise, and tens of noises are enough for it.
"""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial

from torch import Tensor

from rfdistill.evaluation.evaluator import gather_batches
from rfdistill.flow.samplers import SAMPLERS
from rfdistill.flow.sampling import Sampling
from rfdistill.improvement.comparison import Comparison
from rfdistill.models.stock_schedulers import delay_first_call, list_stock_samplings
from rfdistill.results.details import SamplerTrial
from rfdistill.stages.model import Model
from rfdistill.stages.teacher_paths import PATH_START, build_many_step_sampling
from rfdistill.storage.formats import json_digest

log = logging.getLogger(__name__)

RANKED_SAMPLERS = 20  # at most, by the paired distance
_SHIFT_RATIO = 1.5  # between neighbouring time shifts
_START_STEP, _LAST_START = 0.1, 0.7

Move = Callable[[Sampling], Sampling]  # returns a neighbour, or the same sampling if it has none in that direction


@dataclass(frozen=True)
class SamplerSearch:
    """The teacher's paired `distances` under each ranked sampling, and the finalists' `scores`. Lower is better."""

    distances: dict[Sampling, float] = field(default_factory=dict)
    scores: dict[Sampling, float] = field(default_factory=dict)
    fds: dict[Sampling, dict[str, float]] = field(default_factory=dict)

    @property
    def best(self) -> Sampling:
        """The sampling with the best score, and so the hardest baseline for a stage."""
        return min(self.scores, key=self.scores.__getitem__)

    @property
    def nearest(self) -> Sampling:
        """The sampling with the lowest paired distance."""
        return min(self.distances, key=self.distances.__getitem__)

    def find_path_start(self, chosen: Sampling) -> float:
        """Return the latest start of the paths that a student with the `chosen` sampling should learn from.

        Where the scores chose a later start than the distance would, the Gaussians know more than the teacher does up
        to there. The paths then start as much later, or they would teach its errors back.
        """
        return round(PATH_START + max(0.0, chosen.start - self.nearest.start), 2)

    def list_trials(self, only_finalists: bool) -> list[SamplerTrial]:
        """Return a record of each finalist, or of each ranked sampling, for the run's results."""
        return [
            SamplerTrial(
                **{key: getattr(sampling, key) for key in ("sampler", "nfe", "shift", "start")},
                fd=self.fds.get(sampling, {}),
                distance=self.distances.get(sampling),
            )
            for sampling in (self.scores if only_finalists else self.distances)
        ]


def find_best_sampler(
    teacher: Model, comparison: Comparison, is_start_free: bool, paths: int, finalists: int
) -> SamplerSearch:
    """Search the solver, the grid and the Gaussian start with which `teacher` does best in the calls of its sampling.

    The distance is measured on `paths` noises. The `finalists` are that sampling, the nearest one, and neighbours for
    as long as the score falls. They are needed since a sampler can be better than the teacher's own flow.
    """
    search, requested, network, ledger = SamplerSearch(), teacher.sampling, teacher.network, comparison.ledger
    first = _change_sampler("multistep", requested.with_sampler("euler"))
    first = replace(first, start=PATH_START) if is_start_free else first
    many_steps = build_many_step_sampling(first, PATH_START)

    @cache
    def sample(sampling: Sampling) -> Tensor:
        """Return the samples from the noise that all share, without what saving them would cut off."""
        evaluator, request = comparison.evaluator, comparison.streams.sample_request("search paths", paths, sampling)
        return gather_batches([evaluator.space.clamp(x).cpu() for x in evaluator.iter_samples(network, request)])

    def measure_distance(sampling: Sampling) -> float | None:
        """Return the paired distance under `sampling`, or None if it is new and the trials are used up."""

        def measure() -> float:
            return float((sample(sampling) - sample(many_steps)).flatten(1).square().mean(1).sqrt().mean())

        if sampling not in search.distances and len(search.distances) < RANKED_SAMPLERS:
            name = f"distances/{json_digest([sampling.to_record(), many_steps.to_record()])}"
            passes = paths * (sampling.calls + (0 if search.distances else many_steps.calls))
            search.distances[sampling] = ledger.track("rank samplers", name, float, measure, passes)
        return search.distances.get(sampling)

    def score(sampling: Sampling) -> float | None:
        """Return the validation score under `sampling`, or None if it is new and the trials are used up."""
        if sampling not in search.scores and len(search.scores) < finalists:
            scores = comparison.score(replace(teacher, sampling=sampling))
            search.scores[sampling] = comparison.build_rules().summarize(scores)
            search.fds[sampling] = {judge: scores[judge].value for judge in comparison.judges}
        return search.scores.get(sampling)

    stock = [] if requested.start else list_stock_samplings(network, requested)
    for sampling in (requested, delay_first_call(network, requested), *stock):
        measure_distance(sampling)
    moves = list(_iter_moves(is_start_free))
    _descend(first, moves, measure_distance)
    for sampling in (requested, nearest := search.nearest):
        score(sampling)
    if is_start_free and nearest.solver is None:  # the Gaussians may know more than a weak teacher does
        score(_move_start(2 * _START_STEP, nearest))
    _descend(search.best, moves, score)
    log.info("The teacher's best sampler for %d calls: %s.", requested.calls, search.best)
    return search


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
