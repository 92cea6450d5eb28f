"""The `improve` command: fine-tune a model for a fixed number of network calls, and compare with its best sampler."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from rfdistill.correction import confirm, continuation, pacing, plan
from rfdistill.correction.budget import Budget, format_duration
from rfdistill.correction.context import Candidate, SearchContext
from rfdistill.correction.control import train_control
from rfdistill.correction.curve import score_teacher_curve
from rfdistill.correction.early import load_early_checkpoint
from rfdistill.correction.matched_features import add_matched_features, find_independent_judges
from rfdistill.correction.sampler_search import SamplerSearch, search_samplers
from rfdistill.correction.trial_step import compute_hungriest_loss
from rfdistill.data.space import makes_images
from rfdistill.errors import require
from rfdistill.evaluation.copying import measure_copying
from rfdistill.evaluation.noisy import noisy_name
from rfdistill.flow.sampling import Sampling
from rfdistill.models.lora import add_requested_adapter
from rfdistill.models.trainability import check_trainable
from rfdistill.results.details import CommandDetails, FdChange, ImproveDetails
from rfdistill.results.files import Results
from rfdistill.results.methods import BEST_SAMPLER, single_network_method
from rfdistill.results.rows import Row
from rfdistill.results.selection import format_overrides
from rfdistill.runs.finish import finish_run
from rfdistill.runs.inputs import RunInputs
from rfdistill.runs.job import Job
from rfdistill.runs.lifecycle import Run, launch_run
from rfdistill.runs.memory import Loss, compute_plain_loss, fit_to_device
from rfdistill.runs.outcome import Outcome
from rfdistill.runs.scoring import Scorer
from rfdistill.runs.teacher import EARLY_SNAPSHOT, load_or_train_teacher
from rfdistill.runtime import ranks
from rfdistill.settings.experiment import ExperimentSettings

log = logging.getLogger(__name__)

_COMPARED = BEST_SAMPLER, "improved"


@dataclass(frozen=True)
class Procedure:
    """The parts of `improve` in which releases differ, so that a run goes on with those that it began with."""

    context_class: type[SearchContext] = SearchContext
    search_samplers: SamplerSearch = search_samplers
    run_corrections: Callable[[SearchContext, Candidate, Sampling, list[str]], list[Candidate]] = plan.run_corrections


def main(job: Job, settings: ExperimentSettings) -> None:
    """Run the `improve` command in each of the job's processes."""
    launch_run(job, settings, improve_and_report, partial(prepare_inputs, job.out), continuation.raise_budget)


def prepare_inputs(out: Path, settings: ExperimentSettings, inputs: RunInputs) -> RunInputs:
    """Refuse settings that `improve` cannot follow, and return the inputs with the features that matching trains on.

    Warn if there are too few images to confirm a gain.
    """
    assert settings.improve is not None
    check_settings(settings, inputs)
    available, needed = len(inputs.splits.validation), 2 * confirm.MIN_CONFIRM_IMAGES
    if available < needed:
        log.warning(
            "No gain can be confirmed on %d validation images: that takes %d or more, and a small gain far more. "
            "Add images, or raise data.validation.",
            available,
            needed,
        )
    if "matching" in (settings.improve.corrections or ["matching"]):
        inputs = add_matched_features(settings.improve, inputs, out)
    losses: dict[str, Loss] = {"improve.batch_size": partial(compute_hungriest_loss, inputs)}
    if settings.improve.control or not inputs.is_teacher_loaded:
        losses["trainer.batch_size"] = partial(compute_plain_loss, inputs.point_shape)
    return fit_to_device(settings, inputs, settings.improve.lora, losses)


def check_settings(settings: ExperimentSettings, inputs: RunInputs) -> None:
    """Raise `UserError` for a sampler, budget, network or early checkpoint that `improve` cannot work with."""
    improve_settings, requested = settings.improve, inputs.samplings[0]
    assert improve_settings is not None
    require(
        len(settings.eval.sampler or ()) < 2 and not requested.adaptive,
        "improve makes a model for one sampler with a fixed number of calls: leave eval.sampler unset, or give one "
        "that is not dopri5. rfdistill evaluate scores others afterwards.",
    )
    corrections = plan.select_corrections(improve_settings, requested, settings.eval.sampler is None)
    if passes := improve_settings.passes_or_seconds[0]:
        budget = Budget.from_passes(improve_settings, requested.calls, passes)
        plan.check_budget(improve_settings, budget, requested, corrections)
    trained = add_requested_adapter(inputs.teacher, improve_settings.lora, "improve.lora")
    check_trainable(trained, inputs.point_shape, through_input="matching" in corrections)
    if (early := load_early_checkpoint(settings, inputs)) is not None:
        require(
            early.is_conditional == inputs.teacher.is_conditional,
            "Only one of improve.early and the teacher takes labels: give an earlier checkpoint of that teacher.",
        )
    require(
        early is not None or not inputs.is_teacher_loaded or improve_settings.directions != [EARLY_SNAPSHOT],
        "The only direction is early, and there is no early checkpoint: set improve.early=PATH.",
    )


def improve_and_report(run: Run, procedure: Procedure = Procedure()) -> None:
    """Correct the teacher, then score, export and report the result."""
    settings, requested = run.settings.improve, run.inputs.samplings[0]
    assert settings is not None
    load_or_train_teacher(run.inputs, run.settings.teacher, run.streams.training_stream("teacher"), run.networks)
    wanted = plan.select_corrections(settings, requested, run.settings.eval.sampler is None)
    budget = pacing.load_or_measure_budget(run, wanted)
    run.settings = pacing.apply_reductions(run.settings, budget.reduced or {})
    if not continuation.load_later_budgets(run.directory):
        _log_budget(budget, wanted)
    build_context = partial(procedure.context_class.from_run, run, budget)
    finish_run(
        run,
        lambda: correct_teacher(run, build_context(), budget.corrections or wanted, procedure),
        lambda scorer, results: add_further_scores(run, build_context(), procedure.search_samplers, scorer, results),
    )


def correct_teacher(run: Run, context: SearchContext, corrections: list[str], procedure: Procedure) -> Outcome:
    """Find the teacher's best sampler, apply the corrections, confirm the result, and return the methods to score."""
    is_sampler_free, requested = run.settings.eval.sampler is None, context.requested
    if not is_sampler_free and run.inputs.has_scheduler:
        requested = context.align_with_pipeline(requested)
    if "directions" in corrections and (early := load_early_checkpoint(run.settings, run.inputs)) is not None:
        run.networks.load_or_create(EARLY_SNAPSHOT, lambda: early)

    samplers = procedure.search_samplers(context, requested, context.judges, context.steering, "search sampler")
    baseline = samplers.best if is_sampler_free else requested
    start = plan.adapt_sampling(samplers.best_in(context.steering), corrections) if is_sampler_free else requested
    context.path_start = samplers.find_path_start(start)
    teacher = context.score_teacher(start, samplers.score_in(context.steering).get(start))
    candidates = procedure.run_corrections(context, teacher, requested, corrections)

    confirmer = confirm.Confirmer(context, baseline, find_independent_judges(context.judges, list(context.matched)))
    confirmer.confirm_latest(candidates)
    latest, later_budgets = [teacher, *candidates][-1], continuation.load_later_budgets(run.directory)
    for number, total in enumerate(later_budgets, start=2):
        latest = continuation.run_later_round(context, confirmer, latest, number, total)
        corrections = list(dict.fromkeys([*corrections, "matching"]))
    suffix = f"_{len(later_budgets) + 1}" if later_budgets else ""  # stored scores go by the network's name

    improved = single_network_method("improved", "teacher", sampling=baseline)
    if confirmer.winner:
        winner = confirmer.winner[0]
        name = "teacher" if winner.source is teacher.source else f"improved{suffix}"
        # An adapter is stored as it is, so that the export can hold it too.
        run.networks.load_or_create(
            name, lambda: winner.network if context.settings.lora else winner.network.round_as_exported()
        )
        improved = single_network_method("improved", name, sampling=winner.sampling)
    methods = [
        single_network_method("teacher", sampling=requested if requested.solver else None),
        single_network_method(BEST_SAMPLER, "teacher", sampling=samplers.best),
        improved,
    ]
    if context.settings.control:
        train_control(context, f"finetune{suffix}")
        methods.append(single_network_method("finetune", f"finetune{suffix}", sampling=baseline))

    reported = confirmer.winner or next(iter(confirmer.tested), None)
    details = ImproveDetails(
        features=context.features,
        accepted=confirmer.winner is not None,
        candidate=reported[0].name if reported else None,
        xi=context.xi,
        confirmation=reported[1] if reported else None,
        trials=context.trials,
        costs=context.costs.sum_by_stage(),
        budget=context.budget.passes,
        corrections=corrections,
        judges=context.judges,
        sampler_fixed=not is_sampler_free,
        samplers=samplers.to_trials(samplers.scores),
        ranking=samplers.to_trials(samplers.distances),
        reduced=context.budget.reduced,
        trained_on=list(context.matched) if "matching" in corrections else [],
        independent_judges=confirmer.independent,
        added_judge=run.inputs.added_judge,
        left_out=context.left_out,
        rejected=[candidate.name for candidate, result in confirmer.tested if not result.accepted],
    )
    noisy = (
        [noisy_name(judge) for judge in context.judges] if details.accepted and makes_images(run.inputs.space) else []
    )
    return Outcome(
        methods=methods,
        exported="improved",
        details=CommandDetails(improve=details),
        tuned=details.accepted,
        further_features=dict.fromkeys(_COMPARED, noisy),
    )


def add_further_scores(
    run: Run, context: SearchContext, search: SamplerSearch, scorer: Scorer, results: Results
) -> Results:
    """Add to `results` the FDs with noise, how near samples lie to training images, and the teacher at other NFEs."""
    details, splits, rows = results.improve, run.inputs.splits, results.headline_rows()
    assert details is not None
    if details.judges is None:  # format version 1 finished this search, and scored no best sampler to compare with
        return results
    samples = ranks.run_on_rank_zero(
        lambda: {name: scorer.load_samples(name, rows[name].sampling) for name in _COMPARED}
    )
    updates = {
        "with_noise": _compare_with_noise(scorer, rows, details.judges),
        "copying": ranks.run_on_rank_zero(lambda: measure_copying(samples, splits.train, splits.test, run.device)),
        "curve": score_teacher_curve(context, scorer, details.judges, rows["improved"].sampling, search),
    }
    return results.model_copy(update={"improve": details.model_copy(update=updates)})


def _compare_with_noise(scorer: Scorer, rows: dict[str, Row], judges: list[str]) -> dict[str, FdChange] | None:
    """Return each judge's test FD with noise, for the best sampler and the improved model, if that was scored."""
    if not scorer.further_features.get("improved"):
        return None
    methods = {method.name: method for method in scorer.methods}
    best, improved = (scorer.score_method(methods[name], rows[name].sampling) for name in _COMPARED)
    pairs = {judge: (best[noisy_name(judge)].estimate, improved[noisy_name(judge)].estimate) for judge in judges}
    return {
        judge: FdChange(before=before.value, after=after.value, stderr=(after - before).stderr)
        for judge, (before, after) in pairs.items()
    }


def _log_budget(budget: Budget, wanted: list[str]) -> None:
    """Print what the corrections may spend and how long that should take, and what was reduced or left out."""
    corrections = budget.corrections or wanted
    if budget.reduced is not None:
        log.info(
            "The defaults would take over %s here, so this run uses %s. Set improve.budget to keep them.",
            format_duration(pacing.TIME_LIMIT),
            format_overrides({"improve.budget": budget.passes, **budget.reduced}),
        )
    log.info(
        "Budget: %s forward passes for %s, which should take about %s.%s",
        f"{budget.passes:,}",
        ", ".join(corrections),
        format_duration(budget.seconds),
        " That is too little for matching." if "matching" in set(wanted) - set(corrections) else "",
    )
