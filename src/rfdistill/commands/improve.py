"""The `improve` command: fine-tune a model for a fixed number of network calls, and compare with its best sampler."""

import logging
from functools import partial

from rfdistill.correction import confirm, plan
from rfdistill.correction.budget import Budget, format_duration
from rfdistill.correction.context import SearchContext
from rfdistill.correction.control import train_control
from rfdistill.correction.curve import score_teacher_curve
from rfdistill.correction.early import load_early_checkpoint
from rfdistill.correction.sampler_search import search_samplers
from rfdistill.errors import require
from rfdistill.evaluation.copying import measure_copying
from rfdistill.models.trainability import check_trainable
from rfdistill.results.details import CommandDetails, ImproveDetails
from rfdistill.results.files import Results
from rfdistill.results.methods import BEST_SAMPLER, single_network_method
from rfdistill.runs.finish import finish_run
from rfdistill.runs.inputs import RunInputs
from rfdistill.runs.job import Job
from rfdistill.runs.lifecycle import Run, launch_run
from rfdistill.runs.outcome import Outcome
from rfdistill.runs.scoring import Scorer
from rfdistill.runs.teacher import EARLY_SNAPSHOT, load_or_train_teacher
from rfdistill.runtime import ranks
from rfdistill.settings.experiment import ExperimentSettings

log = logging.getLogger(__name__)


def main(job: Job, settings: ExperimentSettings) -> None:
    """Run the `improve` command in each of the job's processes."""
    launch_run(job, settings, improve_and_report, check_inputs)


def check_inputs(settings: ExperimentSettings, inputs: RunInputs) -> None:
    """Refuse settings that `improve` cannot follow, and warn if there are too few images to confirm a gain."""
    check_settings(settings, inputs)
    available, needed = len(inputs.splits.validation), 2 * confirm.MIN_CONFIRM_IMAGES
    if available < needed:
        log.warning(
            "No gain can be confirmed on %d validation images: that takes %d or more, and a small gain far more. "
            "Add images, or raise data.validation.",
            available,
            needed,
        )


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
    check_trainable(inputs.teacher, inputs.point_shape, through_input="matching" in corrections)
    if (early := load_early_checkpoint(settings, inputs)) is not None:
        require(
            early.is_conditional == inputs.teacher.is_conditional,
            "Only one of improve.early and the teacher takes labels: give an earlier checkpoint of that teacher.",
        )
    require(
        early is not None or not inputs.is_teacher_loaded or improve_settings.directions != [EARLY_SNAPSHOT],
        "The only direction is early, and there is no early checkpoint: set improve.early=PATH.",
    )


def improve_and_report(run: Run) -> None:
    """Correct the teacher, then score, export and report the result."""
    finish_run(run, partial(correct_teacher, run), partial(add_copying_and_curve, run))


def correct_teacher(run: Run, context_class: type[SearchContext] = SearchContext) -> Outcome:
    """Find the teacher's best sampler, apply the corrections, confirm the result, and return the methods to score."""
    settings, requested = run.settings.improve, run.inputs.samplings[0]
    assert settings is not None
    is_sampler_free = run.settings.eval.sampler is None
    corrections = plan.select_corrections(settings, requested, is_sampler_free)

    load_or_train_teacher(run.inputs, run.settings.teacher, run.streams.training_stream("teacher"), run.networks)
    if "directions" in corrections and (early := load_early_checkpoint(run.settings, run.inputs)) is not None:
        run.networks.load_or_create(EARLY_SNAPSHOT, lambda: early)
    context = context_class.from_run(run, plan.load_or_measure_budget(run, corrections))
    judges = [name for name in run.inputs.features if name != context.features] or run.inputs.features
    _log_budget(context.budget, corrections, settings.control)

    samplers = search_samplers(context, requested, judges, [context.features], "search sampler")
    baseline = samplers.best if is_sampler_free else requested
    start = samplers.best_in(context.features) if is_sampler_free else requested
    teacher = context.score_teacher(start, samplers.scores[start][context.features])
    best = plan.run_corrections(context, teacher, requested, corrections)

    improved, confirmation = single_network_method("improved", "teacher", sampling=baseline), None
    if best is not teacher:
        network = best.network.round_as_exported()  # a checkpoint in half precision could round the gain away
        confirmation = confirm.confirm_candidate(context, baseline, network, best.sampling, judges)
        if confirmation.accepted:
            run.networks.load_or_create("improved", lambda: network)
            improved = single_network_method("improved", sampling=best.sampling)

    best_sampler = single_network_method(BEST_SAMPLER, "teacher", sampling=samplers.best)
    methods = [single_network_method("teacher"), best_sampler, improved]
    if settings.control:
        train_control(context, "finetune")
        methods.append(single_network_method("finetune", sampling=baseline))
    details = ImproveDetails(
        features=context.features,
        accepted=bool(confirmation and confirmation.accepted),
        candidate=None if best is teacher else best.name,
        xi=context.xi,
        confirmation=confirmation,
        trials=context.trials,
        costs=context.sum_costs_by_stage(),
        budget=context.budget.passes,
        corrections=corrections,
        judges=judges,
        sampler_fixed=not is_sampler_free,
        samplers=samplers.to_trials(),
    )
    return Outcome(
        methods=methods, exported="improved", details=CommandDetails(improve=details), tuned=details.accepted
    )


def add_copying_and_curve(
    run: Run, scorer: Scorer, results: Results, context_class: type[SearchContext] = SearchContext
) -> Results:
    """Add to `results` how near the scored samples lie to training images, and the teacher's FD at other NFEs."""
    details, requested, splits = results.improve, run.inputs.samplings[0], run.inputs.splits
    assert details is not None and details.judges is not None
    rows = results.headline_rows()
    samples = ranks.run_on_rank_zero(
        lambda: {name: scorer.load_samples(name, rows[name].sampling) for name in (BEST_SAMPLER, "improved")}
    )
    copying = ranks.run_on_rank_zero(lambda: measure_copying(samples, splits.train, splits.test, run.device))
    context = context_class.from_run(run, plan.load_or_measure_budget(run, []))
    call_counts = context.settings.curve
    if call_counts is None:
        call_counts = [2 * requested.calls if requested.nfe <= 8 else requested.calls // 2]
    curve = score_teacher_curve(context, scorer, requested, call_counts, details.judges, rows["improved"].sampling)
    return results.model_copy(update={"improve": details.model_copy(update={"copying": copying, "curve": curve})})


def _log_budget(budget: Budget, corrections: list[str], has_control: bool) -> None:
    """Print what the corrections may spend, and how long that should take."""
    log.info(
        "Budget: %s forward passes for %s, which should take about %s. %s",
        f"{budget.passes:,}",
        ", ".join(corrections),
        format_duration(budget.seconds),
        "The control takes as long again, and then comes the scoring." if has_control else "Then comes the scoring.",
    )
