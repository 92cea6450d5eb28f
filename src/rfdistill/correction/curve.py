"""Scoring the teacher at other numbers of network calls, to show how many an improved network saves."""

from dataclasses import replace

from rfdistill.correction.context import SearchContext
from rfdistill.correction.sampler_search import SamplerSearch
from rfdistill.flow.sampling import Sampling
from rfdistill.results.details import CurveRow
from rfdistill.results.methods import BEST_SAMPLER, single_network_method
from rfdistill.runs.scoring import Scorer
from rfdistill.settings.improve import ImproveSettings


def score_teacher_curve(
    context: SearchContext, scorer: Scorer, judges: list[str], improved_sampling: Sampling, search: SamplerSearch
) -> list[CurveRow]:
    """Return the teacher's test FD at other numbers of calls, with Euler steps and with its best sampler there.

    Those numbers are budgets, and a row holds the calls that were counted, which can be fewer.
    Each row also has the standard error of its paired difference from the improved network under `improved_sampling`.
    """
    improved_method = next(method for method in scorer.methods if method.name == "improved")
    improved = scorer.score_method(improved_method, improved_sampling)
    requested = context.requested
    calls_per_step = replace(requested, nfe=1, sampler="euler").calls
    rows = []
    for calls in list_curve_calls(context.settings, requested):
        euler = replace(requested, nfe=max(1, calls // calls_per_step), sampler="euler")
        best = search(context, euler, judges, [], f"curve {calls}").best
        rows += [
            CurveRow(
                method=name,
                features=features,
                network_calls=score.network_calls or sampling.calls,
                fd=score.fd,
                stderr=score.estimate.stderr,
                vs_improved_stderr=(score.estimate - improved[features].estimate).stderr,
                recall=score.recall,
                **sampling.to_record(),
            )
            for name, sampling in (("teacher", euler), (BEST_SAMPLER, best))
            for features, score in scorer.score_method(single_network_method(name, "teacher"), sampling).items()
        ]
    return rows


def list_curve_calls(settings: ImproveSettings, requested: Sampling) -> list[int]:
    """Return the other numbers of calls to score the teacher at: those in the settings, or twice or half as many."""
    if settings.curve is not None:
        return settings.curve
    return [2 * requested.calls if requested.nfe <= 8 else requested.calls // 2]
