"""Finding the unchanged teacher's best sampler for a number of network calls: the baseline that needs no training."""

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

_SHIFT_RATIO = 1.5  # between neighbouring time shifts


@dataclass(frozen=True)
class SamplerScores:
    """The teacher's validation FD for each sampling that was tried, by feature extractor."""

    scores: dict[Sampling, dict[str, Estimate]]
    judges: list[str]

    def mean_fd(self, sampling: Sampling) -> float:
        """Return the geometric mean over the judges of the FD under `sampling`."""
        return geometric_mean(max(self.scores[sampling][name].value, 1e-12) for name in self.judges)

    @property
    def best(self) -> Sampling:
        """The sampling with the lowest mean FD over the judges, and so the hardest baseline for a correction."""
        return min(self.scores, key=self.mean_fd)

    def best_in(self, features: str) -> Sampling:
        """Return the sampling with the lowest FD for the one feature extractor `features`."""
        return min(self.scores, key=lambda sampling: self.scores[sampling][features].value)

    def to_trials(self) -> list[SamplerTrial]:
        """Return a record of each sampling and its FDs, for the run's results."""
        return [
            SamplerTrial(
                sampler=sampling.sampler,
                nfe=sampling.nfe,
                shift=sampling.shift,
                fd={name: estimate.value for name, estimate in estimates.items()},
            )
            for sampling, estimates in self.scores.items()
        ]


def search_samplers(
    context: SearchContext, requested: Sampling, judges: list[str], extra_features: list[str], stage: str
) -> SamplerScores:
    """Score the teacher with each sampler that can make the `requested` number of calls, then tune the time shift.

    The shift of the best one or two is moved for as long as the `judges`' mean FD falls. `extra_features` are scored
    too, but do not steer. There are at most `SAMPLER_TRIALS` trials, whose cost is added to `stage`.
    """
    results = SamplerScores({}, judges)
    names = list(dict.fromkeys([*judges, *extra_features]))

    def try_sampling(sampling: Sampling) -> None:
        """Add the teacher's FDs under `sampling` to the results, unless they are there or the trials are used up."""
        if sampling not in results.scores and len(results.scores) < SAMPLER_TRIALS:
            request = context.streams.sample_request("search", context.budget.search_samples, sampling)
            teacher = context.teacher.with_precision(context.precision)
            results.scores[sampling] = context.estimate_fds(stage, teacher, request, names, context.search_split)

    try_sampling(requested)
    for name, sampler in SAMPLERS.items():
        calls_per_step = replace(requested, nfe=1, sampler=name).calls
        steps, spare_calls = divmod(requested.calls, calls_per_step)
        if sampler.calls and spare_calls == 0 and (name != "multistep" or steps > 1):
            try_sampling(replace(requested, nfe=steps, sampler=name))

    ranked = sorted((sampling for sampling in results.scores if sampling.nfe > 1), key=results.mean_fd)
    leaders = ranked[:2] if requested.nfe <= 8 else ranked[:1]
    for leader in leaders:
        for ratio in (_SHIFT_RATIO, 1 / _SHIFT_RATIO):
            current, trials_before = leader, len(results.scores)
            while (shifted := replace(current, shift=round(current.shift * ratio, 2))) not in results.scores:
                try_sampling(shifted)
                if shifted not in results.scores or results.mean_fd(shifted) >= results.mean_fd(current):
                    break
                current = shifted
            if current != leader and len(results.scores) > trials_before:
                break  # FD falls on this side, so the other needs no trial
    log.info("The teacher's best sampler for %d calls: %s.", requested.calls, results.best)
    return results
