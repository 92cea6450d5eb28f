"""Comparing `improve`'s export with the original on test data, and the further scores of its report."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from rfdistill.evaluation.copying import measure_copying
from rfdistill.evaluation.noisy import noisy_name
from rfdistill.flow.sampling import Sampling
from rfdistill.improvement.budget import OLD_LOOP_SAMPLES
from rfdistill.improvement.comparison import measure_variances
from rfdistill.improvement.decisions import Rules
from rfdistill.improvement.original import time_samplings
from rfdistill.results.details import CurveRow, FdChange
from rfdistill.results.files import Results
from rfdistill.results.methods import BEST_SAMPLER, IMPROVED, OLD_LOOP, ORIGINAL, TRAINING, single_network_method
from rfdistill.runs.lifecycle import Run
from rfdistill.runs.reference_set import ReferenceSet
from rfdistill.runs.scoring import Scorer
from rfdistill.runtime import ranks


def add_outcome(run: Run, scorer: Scorer, results: Results) -> Results:
    """Return `results` with the outcome and the FDs with noise, for as many samples as `scorer` has drawn."""
    real = scorer.reference_set
    results = results.model_copy(update={"headline": results.headline.model_copy(update={"samples": real.samples})})
    details, rows = results.improve, results.headline_rows()
    assert details is not None and details.judges is not None
    methods = {method.name: method for method in scorer.methods}
    scores = {name: scorer.collect_scores(method, rows[name].sampling) for name, method in methods.items()}
    rules = _build_rules(run, real, details.judges)
    contrasts = {name: rules.contrast(scores[name], scores[ORIGINAL]) for name in (IMPROVED, BEST_SAMPLER)}
    if methods[IMPROVED].weights != methods[ORIGINAL].weights:
        count = real.samples * rows[IMPROVED].network_calls // rows[ORIGINAL].network_calls
        count = min(max(count, OLD_LOOP_SAMPLES), real.samples)
        judges = [name for name in details.judges if name not in run.inputs.unseen]
        few = replace(real, samples=count, labels=None if real.labels is None else real.labels[:count], features=judges)
        collect = partial(
            replace(scorer, reference_set=few, further_features={}).collect_scores, sampling=rows[ORIGINAL].sampling
        )
        contrasts[OLD_LOOP] = _build_rules(run, few, judges).contrast(
            collect(methods[IMPROVED]), collect(methods[ORIGINAL])
        )
    contrasts[TRAINING] = rules.contrast(scores[IMPROVED], scores[BEST_SAMPLER])
    with_noise = {
        judge: FdChange(before=before.value, after=after.value, stderr=(after - before).stderr)
        for judge in details.judges
        if (after := scores[IMPROVED].get(noisy_name(judge))) and (before := scores[BEST_SAMPLER][noisy_name(judge)])
    }
    updates = {"outcome": contrasts[IMPROVED].outcome, "contrasts": contrasts, "with_noise": with_noise or None}
    return results.model_copy(update={"improve": details.model_copy(update=updates)})


def _build_rules(run: Run, real: ReferenceSet, judges: Sequence[str]) -> Rules:
    """Return the rules for comparing scores against the `real` test examples."""
    return Rules(
        variances=measure_variances(run.evaluator, judges, real.images),
        examples=min(real.samples, len(real.images)),
        floors={floor.features: floor.fd for floor in real.floors},
        metric_margin=run.settings.eval.metric_margin,
        is_reference_drawn=run.settings.data.is_drawn,
    )


def add_verdict(run: Run, find_sampler: Callable[[Sampling], Sampling], scorer: Scorer, results: Results) -> Results:
    """Return `results` with the outcome, the measured times, any copying, and the curve.

    `find_sampler` returns the teacher's best sampling for the calls of another.
    """
    results = add_outcome(run, scorer, results)
    details, splits, rows = results.improve, run.inputs.splits, results.headline_rows()
    assert details is not None

    def measure_copies() -> object:
        samples = {name: scorer.load_samples(name, rows[name].sampling) for name in (ORIGINAL, IMPROVED)}
        return measure_copying(samples, splits.train, splits.test, run.device)

    without_noise = replace(scorer, further_features={})
    timed = {name: rows[name].sampling for name in (ORIGINAL, IMPROVED)}
    updates = {
        "seconds": time_samplings(run, timed),
        "latency": time_samplings(run, timed, batch_size=1),
        "copying": ranks.run_on_rank_zero(measure_copies),
        "curve": _score_curve(run, find_sampler, without_noise, rows["teacher"].sampling, rows[IMPROVED].sampling),
    }
    return results.model_copy(update={"improve": details.model_copy(update=updates)})


def _score_curve(
    run: Run, find_sampler: Callable[[Sampling], Sampling], scorer: Scorer, requested: Sampling, exported: Sampling
) -> list[CurveRow]:
    """Return the teacher's test FD at other numbers of calls, with Euler steps and with its best sampler there.

    Those numbers are budgets, and a row holds the calls that were counted, which can be fewer.
    """
    assert run.settings.improve is not None
    improved = scorer.score_method(next(method for method in scorer.methods if method.name == IMPROVED), exported)
    one_step, rows = replace(requested, nfe=1, sampler="euler", solver=None), []
    for calls in run.settings.improve.list_curve_calls(requested.calls):
        euler = replace(one_step, nfe=max(1, calls // one_step.calls))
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
            for name, sampling in (("teacher", euler), (BEST_SAMPLER, find_sampler(euler)))
            for features, score in scorer.score_method(single_network_method(name, "teacher"), sampling).items()
        ]
    return rows
