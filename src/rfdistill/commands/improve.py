"""The `improve` command: make a model for a few network calls, and compare it with what its owner runs today."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from rfdistill.data.space import makes_images
from rfdistill.evaluation.noisy import noisy_name
from rfdistill.flow.sampling import Sampling
from rfdistill.improvement import continuation, planning
from rfdistill.improvement.budget import apply_reductions
from rfdistill.improvement.inputs import build_stages, load_early_checkpoint, prepare_inputs
from rfdistill.improvement.original import find_original_sampling
from rfdistill.improvement.search import Attempt, Search
from rfdistill.improvement.verdict import add_verdict
from rfdistill.results.details import JUDGES, CommandDetails, ImproveDetails
from rfdistill.results.methods import BEST_SAMPLER, IMPROVED, ORIGINAL, Method, single_network_method
from rfdistill.results.rows import METRIC
from rfdistill.runs.finish import Outcome, finish_run
from rfdistill.runs.job import Job
from rfdistill.runs.lifecycle import Run, launch_run
from rfdistill.runs.teacher import EARLY_SNAPSHOT, load_or_train_teacher
from rfdistill.settings.experiment import ExperimentSettings
from rfdistill.stages import Directions, Finetune, Matching, Stage


def main(job: Job, settings: ExperimentSettings) -> None:
    """Run the `improve` command in each of the job's processes."""
    assert settings.improve is not None
    stages = build_stages(settings.improve)
    recipe, check = partial(improve_and_report, stages), partial(prepare_inputs, stages)
    launch_run(job, settings, recipe, check, continuation.raise_budget)


def improve_and_report(stages: Sequence[Stage], run: Run) -> None:
    """Improve the teacher with `stages`, then score, export and report the result."""
    load_or_train_teacher(run.inputs, run.settings.teacher, run.streams.training_stream("teacher"), run.networks)
    has_directions = any(isinstance(stage, Directions) for stage in stages)
    if has_directions and (early := load_early_checkpoint(run.settings, run.inputs)) is not None:
        run.networks.load_or_create(EARLY_SNAPSHOT, lambda: early)
    original = run.directory.run_stage("improve/original", Sampling, partial(find_original_sampling, run))
    budget = planning.load_or_plan_budget(run, original)
    run.settings = apply_reductions(run.settings, budget.reduced or {})
    search = planning.build_search(run, stages, budget, original)
    conclude = partial(add_verdict, run, lambda sampling: search.begin(sampling).samplers.best)
    finish_run(run, partial(_improve, run, search, original), conclude)


def _improve(run: Run, search: Search, original: Sampling) -> Outcome:
    """Search for the best model at the requested calls, or at the fewest that will do, and return what to score."""
    requested, later_budgets = run.inputs.samplings[0], continuation.load_later_budgets(run.directory)
    if run.settings.eval.is_nfe_auto:
        attempt = search.find_fewest_calls(requested, replace(search.data.teacher, sampling=original))
    else:
        attempt = search.begin(requested)
        search.train(attempt, search.budget.limit)
    for number, (unit, limit) in enumerate(later_budgets if attempt.stages else (), start=1):
        search.train_on(attempt, number, unit, limit)

    details = _describe_search(run, search, attempt)
    is_noisy = details.accepted and makes_images(run.inputs.space)
    noisy = [noisy_name(judge) for judge in search.comparison.judges if is_noisy]
    return Outcome(
        methods=_list_methods(run, search, attempt, original),
        exported=IMPROVED,
        details=CommandDetails(improve=details),
        tuned=details.accepted,
        further_features=dict.fromkeys((BEST_SAMPLER, IMPROVED), noisy),
        nfe=attempt.requested.nfe,
    )


def _list_methods(run: Run, search: Search, attempt: Attempt, original: Sampling) -> list[Method]:
    """Store the winner as it will be exported, train any control, and return the methods to compare."""
    improve, winner, name = run.settings.improve, attempt.winner, "teacher"
    assert improve is not None
    best = attempt.samplers.best if attempt.samplers.scores else attempt.baseline.sampling
    methods = [
        single_network_method(ORIGINAL, "teacher", sampling=original),
        single_network_method("teacher", sampling=attempt.requested if attempt.requested.solver else None),
        single_network_method(BEST_SAMPLER, "teacher", sampling=best),
    ]
    if winner.name != "teacher":  # an adapter is stored as it is, so that the export can hold it too
        name = f"{IMPROVED}_{winner.name}"
        run.networks.load_or_create(
            name, lambda: winner.network if improve.lora else winner.network.round_as_exported()
        )
    methods.append(single_network_method(IMPROVED, name, sampling=winner.sampling))
    if improve.control:
        spent = round(search.trainer.ledger.sum_spent("passes"))
        trainer = replace(search.trainer, name=f"finetune_for_{spent}", limit=2 * spent, validator=None)
        control = Finetune().fit(attempt.baseline, search.data, trainer)
        methods.append(single_network_method("finetune", control.name, sampling=control.sampling))
    return methods


def _describe_search(run: Run, search: Search, attempt: Attempt) -> ImproveDetails:
    """Return what was tried, what it cost and what was accepted, for results.json."""
    comparison, ledger, budget = search.comparison, search.trainer.ledger, search.budget
    tested = [(model, result) for model, result in comparison.tested if model in attempt.names]
    model, confirmation = (
        (attempt.winner, attempt.confirmation) if attempt.confirmation else next(iter(tested), (None, None))
    )
    unit, limit = [(budget.unit, budget.limit), *continuation.load_later_budgets(run.directory)][-1]
    is_matched = any(isinstance(stage, Matching) for stage in attempt.stages)
    return ImproveDetails(
        features=METRIC if comparison.metric else JUDGES,
        accepted=attempt.confirmation is not None,
        candidate=attempt.names[model] if model else None,
        xi=search.trainer.xi,
        confirmation=confirmation,
        trials=comparison.trials,
        costs=ledger.sum_by_stage(),
        budget=round(limit if unit == "passes" else ledger.sum_spent("passes")),
        corrections=[stage.name for stage in attempt.stages],
        judges=run.inputs.features,
        sampler_fixed=not search.data.is_sampler_free,
        samplers=attempt.samplers.list_trials(only_finalists=True),
        ranking=attempt.samplers.list_trials(only_finalists=False),
        reduced=budget.reduced,
        trained_on=[name.lstrip(":") for name in run.inputs.matched] if is_matched else [],
        independent_judges=list(comparison.independent),
        added_judge=run.inputs.added_judge,
        left_out=attempt.left_out,
        rejected=[attempt.names[model] for model, result in tested if not result.accepted],
        is_test_seen=run.inputs.is_teacher_loaded and not run.inputs.splits.is_test_given,
    )
