"""The best that the unchanged teacher does with some number of calls: the alternative that costs nothing."""

import logging
from dataclasses import dataclass, replace
from statistics import geometric_mean

from rfdistill.correction.budget import SAMPLER_TRIALS
from rfdistill.correction.context import SearchContext
from rfdistill.evaluation.uncertainty import Estimate
from rfdistill.flow.samplers import SAMPLERS
from rfdistill.flow.sampling import Sampling
from rfdistill.results.details import SamplerTrial

log = logging.getLogger(__name__)

_RATIO = 1.5  # between neighbouring shifts


@dataclass(frozen=True)
class SamplerScores:
    """The teacher's validation FD for each sampling that was tried, by features."""

    scores: dict[Sampling, dict[str, Estimate]]
    judges: list[str]

    def mean_fd(self, sampling: Sampling) -> float:
        return geometric_mean(max(self.scores[sampling][name].value, 1e-12) for name in self.judges)

    @property
    def best(self) -> Sampling:
        """In the judges' own eyes, so that a correction has the hardest time."""
        return min(self.scores, key=self.mean_fd)

    def best_in(self, features: str) -> Sampling:
        return min(self.scores, key=lambda sampling: self.scores[sampling][features].value)

    def to_trials(self) -> list[SamplerTrial]:
        return [
            SamplerTrial(sampler=way.sampler, nfe=way.nfe, shift=way.shift, fd={n: e.value for n, e in scores.items()})
            for way, scores in self.scores.items()
        ]


def search_samplers(
    bench: SearchContext, asked: Sampling, judges: list[str], also: list[str], stage: str
) -> SamplerScores:
    """Every sampler that can use the calls of `asked`, then the best one's shift for as long as that helps."""
    found, names = SamplerScores({}, judges), list(dict.fromkeys([*judges, *also]))

    def attempt(sampling: Sampling) -> None:
        if sampling not in found.scores and len(found.scores) < SAMPLER_TRIALS:
            draw = bench.streams.sample_request("search", bench.budget.search_samples, sampling)
            found.scores[sampling] = bench.estimate_fds(
                stage, bench.teacher.with_precision(bench.precision), draw, names, bench.search_split
            )

    attempt(asked)
    for name, sampler in SAMPLERS.items():
        step = replace(asked, nfe=1, sampler=name).calls
        if sampler.calls and asked.calls % step == 0 and (name != "multistep" or asked.calls > step):
            attempt(replace(asked, nfe=asked.calls // step, sampler=name))
    for leader in sorted((way for way in found.scores if way.nfe > 1), key=found.mean_fd)[: 2 if asked.nfe <= 8 else 1]:
        for ratio in (_RATIO, 1 / _RATIO):
            here, tried = leader, len(found.scores)
            while (further := replace(here, shift=round(here.shift * ratio, 2))) not in found.scores:
                attempt(further)
                if further not in found.scores or found.mean_fd(further) >= found.mean_fd(here):
                    break
                here = further
            if here != leader and len(found.scores) > tried:
                break  # it is downhill on this side
    log.info("The teacher's best sampler for %d calls: %s.", asked.calls, found.best)
    return found
