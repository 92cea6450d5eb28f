"""Setting up the search of a run on the hardware at hand, and saying how long it will take."""

import logging
from collections.abc import Sequence
from functools import partial

from rfdistill.flow.sampling import Sampling
from rfdistill.improvement.budget import Budget, Scoring, divide_budget, format_duration, price_sample
from rfdistill.improvement.comparison import CONFIRM, SEARCH, WHOLE, Comparison
from rfdistill.improvement.continuation import BUDGET_STAGE, forget_outcome, load_later_budgets
from rfdistill.improvement.judges import find_independent_judges
from rfdistill.improvement.original import measure_speed
from rfdistill.improvement.search import AUTO_TRAINED_STEPS, Attempt, Search
from rfdistill.results.details import StageCost
from rfdistill.results.rows import METRIC
from rfdistill.results.selection import format_overrides
from rfdistill.runs.lifecycle import Run
from rfdistill.runs.network_store import StoredNetwork
from rfdistill.runs.reference_set import select_reference_images
from rfdistill.runs.scoring import request_original
from rfdistill.runtime import ranks
from rfdistill.settings.improve import TIME_LIMIT, parse_budget
from rfdistill.stages import Model, Stage, StageData
from rfdistill.stages.ledger import Ledger
from rfdistill.stages.trainer import Trainer

log = logging.getLogger(__name__)


def load_or_plan_budget(run: Run, original: Sampling) -> Budget:
    """Return the run's budget. The first start times the teacher and stores the result, which holds on any machine."""
    budget = run.directory.run_stage(BUDGET_STAGE, Budget, partial(_plan_budget, run, original))
    if budget.reduced:
        limit, overrides = format_duration(TIME_LIMIT), format_overrides(budget.reduced)
        log.info(
            "To stay within %s, this run scores with %s. Set improve.budget to keep the defaults.", limit, overrides
        )
    return budget


def _plan_budget(run: Run, original: Sampling) -> Budget:
    """Divide the user's budget, or else the time that the final scoring leaves of the limit."""
    settings, splits, improve = run.settings, run.inputs.splits, run.settings.improve
    assert improve is not None
    ranks.run_on_rank_zero(lambda: forget_outcome(run.directory))  # that of an earlier release's unfinished run
    speed = measure_speed(run)
    calls = run.inputs.samplings[0].calls * (AUTO_TRAINED_STEPS[-1] if settings.eval.is_nfe_auto else 1)
    trial_calls, validation = calls * (2 if splits.train.conditions else 1), len(splits.validation)
    divide = partial(divide_budget, improve, speed=speed, calls=trial_calls, is_drawn=bool(splits.drawn))
    if improve.budget is not None:
        return divide(*parse_budget(improve.budget), real=validation)
    reference = len(select_reference_images(splits, settings.eval))
    scoring = Scoring(settings, speed, calls, original.calls, reference, validation, bool(splits.train.conditions))
    reduced, validation, seconds = scoring.fit_to_time(run.user_keys)
    most = max(TIME_LIMIT, seconds + scoring.with_sizes(reduced, validation).expect_seconds())
    log.info("Each stage trains while validation improves. The command takes at most about %s.", format_duration(most))
    budget = divide("seconds", seconds, real=validation)
    return budget.model_copy(update={"reduced": reduced or None, "validation_examples": validation})


def build_search(run: Run, stages: Sequence[Stage], budget: Budget, original: Sampling) -> Search:
    """Return the search that improves the run's stored teacher with `stages`."""
    inputs, improve, ledger = run.inputs, run.settings.improve, Ledger(run.directory)
    assert improve is not None
    if drawn := inputs.splits.drawn:  # whether or not the cache had them
        count = len(inputs.splits.train) + len(inputs.splits.validation)
        seconds = count * price_sample("seconds", budget.speed, drawn.calls)  # decoding can outweigh the calls
        ledger.costs["drawn"] = StageCost(stage="draw examples", passes=count * drawn.calls, seconds=seconds)
    passes = budget.limit if budget.unit == "passes" else budget.limit / budget.speed.call
    precision = run.networks.choose_precision(round(passes))  # stages share an architecture, and its compiled graphs
    teacher = Model(StoredNetwork(run.networks, "teacher", precision), inputs.samplings[0])
    streams = run.streams.with_validation(budget.validation_examples)
    judges = inputs.choosing_features
    comparison = Comparison(
        evaluator=run.evaluator,
        streams=streams,
        ledger=ledger,
        train=inputs.splits.train,
        validation=inputs.splits.validation[: budget.validation_examples],
        judges=judges,
        samples={SEARCH: budget.search_samples, CONFIRM: budget.confirm_samples, WHOLE: run.settings.eval.samples},
        independent=find_independent_judges(judges, list(inputs.matched)),
        metric=inputs.metric,
        metric_margin=run.settings.eval.metric_margin,
        tracker=run.tracker,
    )
    return Search(
        stages=stages,
        data=StageData(
            streams,
            inputs.space,
            run.directory,
            teacher,
            teacher,
            fitted_examples=budget.fitted_examples,
            original=original,
            is_sampler_free=run.settings.eval.sampler is None,
            visited=comparison.visited,
        ),
        comparison=comparison,
        trainer=Trainer(
            run.networks,
            ledger,
            "",
            0,
            batch_size=inputs.largest_batch,
            is_batch_set=improve.batch_size is not None,
            lora=improve.lora,
            precision=precision,
            validator=comparison,
        ),
        budget=budget,
        is_start_free=run.is_start_searched,
        before_stage=partial(_log_expected_time, run, original) if budget.is_set else lambda *_: None,
    )


def _log_expected_time(run: Run, original: Sampling, search: Search, attempt: Attempt, index: int) -> None:
    """Print how long the rest of the command should take. Each stage does, since one may borrow from another."""
    settings, budget, evaluator = run.settings, search.budget, run.evaluator
    assert settings.improve is not None
    reference = select_reference_images(run.inputs.splits, settings.eval)
    for name in search.comparison.list_features(CONFIRM):  # now, since how long that takes depends on the cache
        for real in (reference, search.comparison.halves[CONFIRM]):
            evaluator.load_reference(name, real)
    request = request_original(
        run.streams.sample_request("test", settings.eval.samples, original), run.networks, run.streams
    )
    is_cached = ranks.run_on_rank_zero(partial(evaluator.cache.has_entry, "samples", request.cache_key))
    scoring = Scoring(
        settings,
        budget.speed,
        attempt.requested.calls,
        original.calls,
        has_conditions=bool(reference.conditions),
        has_original=is_cached,
    )
    seconds = search.expect_seconds(attempt, index) * (2 if settings.improve.control else 1) + scoring.expect_seconds()
    if runs := [cost.seconds for cost in search.trainer.ledger.costs.values() if cost.stage == METRIC]:
        seconds += runs[-1] * (3 * len(attempt.stages[index:]) + 7)  # the rounds, the confirmation and the rows
    if not load_later_budgets(run.directory):  # else the first budget is spent already
        verb = "takes at most" if settings.eval.is_nfe_auto else "should take"
        name = attempt.stages[index].name
        log.info("Next is %s. The rest of this command %s about %s.", name, verb, format_duration(seconds))
