"""Scoring the teacher at other numbers of network calls, to show how many an improved network saves."""

from collections.abc import Sequence
from dataclasses import asdict, replace

from rfdistill.correction.context import SearchContext
from rfdistill.correction.sampler_search import search_samplers
from rfdistill.flow.sampling import Sampling
from rfdistill.results.details import CurveRow
from rfdistill.results.methods import BEST_SAMPLER, single_network_method
from rfdistill.runs.scoring import Scorer


def score_teacher_curve(
    context: SearchContext,
    scorer: Scorer,
    requested: Sampling,
    call_counts: Sequence[int],
    judges: list[str],
    improved_sampling: Sampling,
) -> list[CurveRow]:
    """Return the teacher's test FD at each of `call_counts`, with Euler steps and with its best sampler there.

    `call_counts` are budgets, and a row holds the calls that were counted, which can be fewer.
    Each row also has the standard error of its paired difference from the improved network under `improved_sampling`.
    """
    improved_method = next(method for method in scorer.methods if method.name == "improved")
    improved = scorer.score_method(improved_method, improved_sampling)
    calls_per_step = replace(requested, nfe=1, sampler="euler").calls
    rows = []
    for calls in call_counts:
        euler = replace(requested, nfe=max(1, calls // calls_per_step), sampler="euler")
        best = search_samplers(context, euler, judges, extra_features=[], stage=f"curve {calls}").best
        rows += [
            CurveRow(
                method=name,
                features=features,
                network_calls=score.network_calls or sampling.calls,
                fd=score.fd,
                stderr=score.estimate.stderr,
                vs_improved_stderr=(score.estimate - improved[features].estimate).stderr,
                recall=score.recall,
                **asdict(sampling),
            )
            for name, sampling in (("teacher", euler), (BEST_SAMPLER, best))
            for features, score in scorer.score_method(single_network_method(name, "teacher"), sampling).items()
        ]
    return rows
