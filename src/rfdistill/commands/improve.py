"""The `improve` command: fine-tune a model for a fixed number of network calls, and compare with its best sampler."""

import logging
from functools import partial

from rfdistill.correction import confirm, pacing, plan
from rfdistill.correction.budget import Budget, format_duration
from rfdistill.correction.context import SearchContext
from rfdistill.correction.control import train_control
from rfdistill.correction.curve import score_teacher_curve
from rfdistill.correction.early import load_early_checkpoint
from rfdistill.correction.sampler_search import SamplerSearch, search_samplers
from rfdistill.errors import require
from rfdistill.evaluation.copying import measure_copying
from rfdistill.models.trainability import check_trainable
from rfdistill.results.details import PATH_DISTANCE, CommandDetails, ImproveDetails
from rfdistill.results.files import Results
from rfdistill.results.methods import BEST_SAMPLER, single_network_method
from rfdistill.results.selection import format_overrides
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


def improve_and_report(
    run: Run, context_class: type[SearchContext] = SearchContext, search: SamplerSearch = search_samplers
) -> None:
    """Correct the teacher, then score, export and report the result.

    A run that an earlier release began goes on with the `context_class` and the sampler `search` of that release.
    """
    settings, requested = run.settings.improve, run.inputs.samplings[0]
    assert settings is not None
    load_or_train_teacher(run.inputs, run.settings.teacher, run.streams.training_stream("teacher"), run.networks)
    wanted = plan.select_corrections(settings, requested, run.settings.eval.sampler is None)
    budget = pacing.load_or_measure_budget(run, wanted)
    run.settings = pacing.apply_reductions(run.settings, budget.reduced or {})
    _log_budget(budget, wanted)
    build_context = partial(context_class.from_run, run, budget)
    finish_run(
        run,
        lambda: correct_teacher(run, build_context(), budget.corrections or wanted, search),
        lambda scorer, results: add_copying_and_curve(run, build_context(), search, scorer, results),
    )


def correct_teacher(run: Run, context: SearchContext, corrections: list[str], search: SamplerSearch) -> Outcome:
    """Find the teacher's best sampler, apply the corrections, confirm the result, and return the methods to score."""
    is_sampler_free, requested = run.settings.eval.sampler is None, context.requested
    if not is_sampler_free and run.inputs.has_scheduler:
        requested = context.align_with_pipeline(requested)
    if "directions" in corrections and (early := load_early_checkpoint(run.settings, run.inputs)) is not None:
        run.networks.load_or_create(EARLY_SNAPSHOT, lambda: early)
    judges = [name for name in run.inputs.features if name != context.features] or run.inputs.features

    steering = [] if context.features == PATH_DISTANCE else [context.features]
    samplers = search(context, requested, judges, steering, "search sampler")
    baseline = samplers.best if is_sampler_free else requested
    start = plan.adapt_sampling(samplers.best_in(context.features), corrections) if is_sampler_free else requested
    context.path_start = samplers.find_path_start(start)
    teacher = context.score_teacher(start, samplers.scores.get(start, {}).get(context.features))
    best = plan.run_corrections(context, teacher, requested, corrections)

    improved, confirmation = single_network_method("improved", "teacher", sampling=baseline), None
    if best is not teacher:
        network = best.network.round_as_exported()  # a checkpoint in half precision could round the gain away
        confirmation = confirm.confirm_candidate(context, baseline, network, best.sampling, judges)
        if confirmation.accepted:
            name = "teacher" if best.network is teacher.network else "improved"
            run.networks.load_or_create(name, lambda: network)
            improved = single_network_method("improved", name, sampling=best.sampling)

    methods = [
        single_network_method("teacher", sampling=requested if requested.solver else None),
        single_network_method(BEST_SAMPLER, "teacher", sampling=samplers.best),
        improved,
    ]
    if context.settings.control:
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
        samplers=samplers.to_trials(samplers.scores),
        ranking=samplers.to_trials(samplers.distances),
        reduced=context.budget.reduced,
    )
    return Outcome(
        methods=methods, exported="improved", details=CommandDetails(improve=details), tuned=details.accepted
    )


def add_copying_and_curve(
    run: Run, context: SearchContext, search: SamplerSearch, scorer: Scorer, results: Results
) -> Results:
    """Add to `results` how near the scored samples lie to training images, and the teacher's FD at other NFEs."""
    details, splits, rows = results.improve, run.inputs.splits, results.headline_rows()
    assert details is not None
    if details.judges is None:  # format version 1 finished this search, and scored no best sampler to compare with
        return results
    samples = ranks.run_on_rank_zero(
        lambda: {name: scorer.load_samples(name, rows[name].sampling) for name in (BEST_SAMPLER, "improved")}
    )
    copying = ranks.run_on_rank_zero(lambda: measure_copying(samples, splits.train, splits.test, run.device))
    curve = score_teacher_curve(context, scorer, details.judges, rows["improved"].sampling, search)
    return results.model_copy(update={"improve": details.model_copy(update={"copying": copying, "curve": curve})})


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
