"""The teacher at other numbers of calls, to show how many an improved network saves."""

from collections.abc import Sequence
from dataclasses import asdict, replace

from rfdistill.correction.context import SearchContext
from rfdistill.correction.sampler_search import search_samplers
from rfdistill.flow.sampling import Sampling
from rfdistill.results.details import CurveRow
from rfdistill.results.methods import BEST_SAMPLER, single_network_method
from rfdistill.runs.scoring import Scorer


def score_teacher_curve(
    bench: SearchContext, scoring: Scorer, asked: Sampling, wanted: Sequence[int], judges: list[str], made_for: Sampling
) -> list[CurveRow]:
    """Euler steps and the best sampler at each of the `wanted` calls, paired with the improved network's samples."""
    improved = scoring.score_method(next(method for method in scoring.methods if method.name == "improved"), made_for)
    step, rows = replace(asked, nfe=1, sampler="euler").calls, []
    for calls in wanted:
        euler = replace(asked, nfe=max(1, calls // step), sampler="euler")
        best = search_samplers(bench, euler, judges, [], f"curve {calls}").best
        rows += [
            CurveRow(
                method=name,
                features=features,
                network_calls=sampling.calls,
                fd=score.fd,
                stderr=score.estimate.stderr,
                vs_improved_stderr=(score.estimate - improved[features].estimate).stderr,
                recall=score.recall,
                **asdict(sampling),
            )
            for name, sampling in (("teacher", euler), (BEST_SAMPLER, best))
            for features, score in scoring.score_method(single_network_method(name, "teacher"), sampling).items()
        ]
    return rows
