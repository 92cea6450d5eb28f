"""Finishing an `improve` run that format version 2 or 3 began, with the search and corrections that it began with."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from rfdistill.commands import improve
from rfdistill.correction import directions, matching, plan, spans
from rfdistill.correction.budget import SAMPLER_TRIALS, Budget
from rfdistill.correction.context import Candidate, SearchContext
from rfdistill.correction.sampler_search import SamplerScores
from rfdistill.flow.sampling import Sampling
from rfdistill.runs.job import Job
from rfdistill.runs.lifecycle import Run, launch_run
from rfdistill.runtime import ranks
from rfdistill.settings.experiment import ExperimentSettings
from rfdistill.settings.improve import TEACHER_FEATURES
from rfdistill.storage import atomic
from rfdistill.storage.formats import read_json

log = logging.getLogger(__name__)

_SAMPLERS = ("euler", "heun", "midpoint", "multistep")
_SHIFT_RATIO = 1.5
_FEW_STEPS = 8


class V3SearchContext(SearchContext):
    """The context for `improve`'s search as format versions 2 and 3 ran it, without the teacher's paths."""

    @staticmethod
    def default_features(run: Run, budget: Budget) -> str:
        """Return what steers the search: the teacher's hidden layers."""
        return TEACHER_FEATURES

    @property
    def confirms_by_distance(self) -> bool:
        return False

    @property
    def confirms_with_noise(self) -> bool:
        return False

    @property
    def spreads_own_layers(self) -> bool:
        return False

    def align_with_pipeline(self, requested: Sampling) -> Sampling:
        """Return `requested`: its steps kept their even grid."""
        return requested


class _V3MatchingModule(matching.MatchingModule):
    """Matching as versions 2 and 3 ran it: in one feature space, whose gradient was not normalised."""

    def weigh_spaces(self, fds: Tensor) -> Tensor:
        """Return the factor 1."""
        return torch.ones_like(fds)

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Load a checkpoint, which may hold the moments under their old names."""
        renamed = {name: f"moments.0.{name}" for name in ("mean", "covariance")}
        super().restore(
            snapshot | {"weights": {renamed.get(key, key): value for key, value in snapshot["weights"].items()}}
        )


def _match_features(context: SearchContext, start: Candidate, requested: Sampling, passes: int) -> Candidate:
    """Fine-tune `start` for about `passes` in the teacher's own features, and score the end result alone."""
    stage, sampling = matching.MatchingPlan.from_passes(context, "matching", start.sampling, passes), start.sampling

    def build_module() -> _V3MatchingModule:
        moments = stage.measure_moments(context, start.network)
        for space in moments:
            space.is_exact = False
        return _V3MatchingModule(start.network, stage.spaces, moments, sampling, stage.recipe, stage.stream.key)

    network = context.train("matching", build_module, matching.NoiseStream(stage.stream), stage.passes)
    return context.score_candidate("matching", network, sampling)


def run_all_corrections(
    context: SearchContext, teacher: Candidate, requested: Sampling, names: list[str]
) -> list[Candidate]:
    """Apply each of the corrections `names` to the result of the last, and return the one candidate to confirm."""
    corrections: dict[str, Callable[..., Candidate]] = {
        "directions": directions.search_directions,
        "spans": partial(spans.distill_spans, checkpoints=1),
        "matching": _match_features,
    }
    best = current = teacher
    for index, name in enumerate(names):
        current = corrections[name](context, current, requested, plan.allot_passes(context, requested, names[index:]))
        if best is teacher or not (current.score - best.score).is_significantly_positive:
            best = current
    return [] if best is teacher else [best]


def has_begun_search(out: Path) -> bool:
    """Return whether version 2 or 3 planned the budget of the run in `out`. If not, today's search can take over."""
    path = out / "stages" / "budget.json"
    return path.exists() and "paths" not in read_json(path)


def main(job: Job, settings: ExperimentSettings) -> None:
    """Continue the run in `job.out`, in place of the `improve` command."""
    launch_run(job, settings, _resume_improve)


def _resume_improve(run: Run) -> None:
    """Add the corrections that were the default to the stored budget, and finish as today's command does."""
    path = run.directory.stage_path("budget")
    ranks.run_on_rank_zero(lambda: atomic.write_json(path, read_json(path) | {"corrections": _list_corrections(run)}))
    improve.improve_and_report(run, improve.Procedure(V3SearchContext, search_samplers_by_fd, run_all_corrections))


def _list_corrections(run: Run) -> list[str]:
    """Return the corrections that the run began with, in their order."""
    settings, requested, is_free = run.settings.improve, run.inputs.samplings[0], run.settings.eval.sampler is None
    assert settings is not None
    by_default = {
        "directions": bool(settings.directions or settings.early),
        "spans": requested.nfe <= _FEW_STEPS if is_free else requested.sampler == "euler",
        "matching": True,
    }
    return [
        name for name, runs in by_default.items() if (name in settings.corrections if settings.corrections else runs)
    ]


def search_samplers_by_fd(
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
    for name in _SAMPLERS:
        calls_per_step = replace(requested, nfe=1, sampler=name).calls
        steps, spare_calls = divmod(requested.calls, calls_per_step)
        if spare_calls == 0 and (name != "multistep" or steps > 1):
            try_sampling(replace(requested, nfe=steps, sampler=name))

    ranked = sorted((sampling for sampling in results.scores if sampling.nfe > 1), key=results.mean_fd)
    leaders = ranked[:2] if requested.nfe <= _FEW_STEPS else ranked[:1]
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
