"""Which corrections run, in what order, and on what share of the budget."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from rfdistill.correction import directions, matching, paths, solver, spans
from rfdistill.correction.budget import (
    TRAINING_PASSES,
    Budget,
    count_path_steps,
    count_ranking_passes,
    default_passes,
)
from rfdistill.correction.context import Candidate, SearchContext
from rfdistill.correction.selection import is_step_back
from rfdistill.data.space import makes_images
from rfdistill.errors import require
from rfdistill.flow.sampling import Sampling
from rfdistill.settings.improve import FOLLOW_PATHS, LEARN_FROM_PATHS, ImproveSettings

log = logging.getLogger(__name__)

_FEW_STEPS = 8  # up to this many steps, the discretisation error is worth distilling away
_PATHS_SHARE_FOR_VALUES = 0.9  # moments say little of separate modes, which the teacher's paths do reach
MIN_STEPS = 8  # of training, below which a budget is refused
_MIN_MATCHING_STEPS = 20  # below which the other corrections make better use of the passes


@dataclass(frozen=True)
class Correction:
    """One method of improving a network, and the `share` that it gets of the budget that is left at its turn.

    `correct(context, start, requested, passes)` improves the candidate `start` in about `passes` forward passes. Its
    result makes as many network calls as the `requested` sampling.
    """

    correct: Callable[[SearchContext, Candidate, Sampling, int], Candidate]
    share: float


CORRECTIONS = {
    "directions": Correction(directions.search_directions, 0.0),  # their training recipes set their cost
    "spans": Correction(spans.distill_spans, 0.3),
    "solver": Correction(solver.fit_solver, 0.1),
    "paths": Correction(paths.distill_paths, 0.3),
    "matching": Correction(matching.match_features, 1.0),
}


def select_corrections(settings: ImproveSettings, requested: Sampling, is_sampler_free: bool) -> list[str]:
    """Return the names of the corrections to run, in order: those in the settings, or else those that suit the sampler.

    `is_sampler_free` says that the user has not fixed one. Raise `UserError` for a correction that cannot use that.
    """
    named, is_one_call_a_step = settings.corrections or (), requested.evaluations == requested.nfe
    require(
        is_sampler_free or requested.sampler == "euler" or "spans" not in named,
        f"spans makes a model for Euler steps, and eval.sampler={requested.sampler}: leave one of them out.",
    )
    require(
        is_sampler_free or "solver" not in named,
        f"solver fits a sampler of its own, and eval.sampler={requested.sampler}: leave one of them out.",
    )
    require(
        is_one_call_a_step or "paths" not in named,
        f"paths needs a sampler of one call a step, and eval.sampler={requested.sampler}: leave one of them out.",
    )
    has_few_steps = requested.nfe <= _FEW_STEPS
    runs_by_default = {
        "directions": bool(settings.directions or settings.early),
        "solver": is_sampler_free and has_few_steps,
        # With more steps, a second-order sampler removes the same error for nothing, for those who may use one.
        "paths": is_one_call_a_step and (has_few_steps or (not is_sampler_free and requested.sampler == "euler")),
        "matching": True,
    }
    return [name for name in CORRECTIONS if (name in named if named else runs_by_default.get(name))]


def drop_unaffordable(settings: ImproveSettings, budget: Budget, requested: Sampling, names: list[str]) -> list[str]:
    """Return the corrections `names`, without a default `matching` if the budget gives it too few steps to help."""
    if settings.corrections or "paths" not in names:
        return names
    available = (1 - CORRECTIONS["paths"].share) * (budget.passes - overhead_passes(budget, requested, names))
    is_affordable = available >= _MIN_MATCHING_STEPS * matching.step_passes(requested, settings.batch_size)
    return names if is_affordable else [name for name in names if name != "matching"]


def adapt_sampling(best: Sampling, names: list[str]) -> Sampling:
    """Return the teacher's `best` sampling, with multistep steps if the corrections `names` cannot use its solver."""
    if LEARN_FROM_PATHS & set(names) and (best.solver or best.evaluations != best.nfe):
        return best.with_sampler("multistep")
    return best


def run_corrections(
    context: SearchContext, teacher: Candidate, requested: Sampling, names: list[str]
) -> list[Candidate]:
    """Apply the corrections `names`, each to the result of the last that helped, and return those results in order."""
    kept = [teacher]
    for index, name in enumerate(names):
        passes = allot_passes(context, requested, names[index:])
        result = CORRECTIONS[name].correct(context, kept[-1], requested, passes)
        if any(is_step_back(result, earlier) for earlier in kept):
            log.info("  %s is left out: it makes the samples worse.", name)
            context.left_out.append(name)
        elif result is not kept[-1]:
            kept.append(result)
    return kept[1:]


def allot_passes(context: SearchContext, requested: Sampling, remaining: list[str]) -> int:
    """Return the forward passes that the first of the `remaining` corrections may spend. The last gets all the rest."""
    reserved = reserved_passes(context.budget, requested, len(remaining), context.confirms_by_distance)
    reserved += 4 * context.condition_samples * requested.calls
    available = max(0, context.budget.passes - context.costs.spent_passes - reserved)
    is_main = remaining[0] == "paths" and not makes_images(context.evaluator.space)
    share = _PATHS_SHARE_FOR_VALUES if is_main else CORRECTIONS[remaining[0]].share
    return round(available * (share if len(remaining) > 1 else 1))


def total_passes(settings: ImproveSettings, requested: Sampling, names: list[str]) -> int:
    """Return the budget in forward passes: `improve.budget` if it counts passes, else the default for `names`."""
    explicit_passes, default = settings.passes_or_seconds[0], default_passes(requested.calls)
    if explicit_passes or "directions" not in names:
        return explicit_passes or default
    budget = Budget.from_passes(settings, requested.calls, default)
    direction_passes = directions.required_passes(settings, budget, requested.calls)
    return direction_passes + (default if len(names) > 1 else overhead_passes(budget, requested, names))


def reserved_passes(budget: Budget, requested: Sampling, remaining: int, may_use_paths: bool) -> int:
    """Return the forward passes to hold back for the confirmation, and for scoring `remaining` more candidates.

    `may_use_paths` says that the paired distance confirms what FD has too few samples for.
    """
    passes = 2 * budget.confirm_samples * requested.calls + remaining * budget.search_samples * (requested.calls + 1)
    if may_use_paths:
        passes += budget.confirm_paths * (count_path_steps(requested.calls) + 2 * requested.calls)
    return passes


def overhead_passes(budget: Budget, requested: Sampling, names: list[str]) -> int:
    """Return the forward passes spent outside the corrections: on samplers, scoring, features and the confirmation."""
    ranking = budget.paths * count_ranking_passes(requested.calls)
    features = 0 if LEARN_FROM_PATHS.issuperset(names) else 3 * budget.real_images // 2
    return (
        reserved_passes(budget, requested, len(names) + budget.finalists, bool(FOLLOW_PATHS & set(names)))
        + ranking
        + features
    )


def minimum_passes(settings: ImproveSettings, budget: Budget, requested: Sampling, names: list[str]) -> int:
    """Return the least budget with which the corrections `names` can run at all, at the sample sizes of `budget`."""
    path_passes = count_path_steps(requested.calls) + TRAINING_PASSES * requested.calls
    training_step = matching.step_passes(requested, settings.batch_size)
    needs = {
        "solver": solver.MIN_PATHS * path_passes,
        "paths": MIN_STEPS * paths.MIN_BATCH_SIZE * path_passes,
        **dict.fromkeys(("spans", "matching"), MIN_STEPS * training_step),
    }
    minimum = overhead_passes(budget, requested, names) + max(needs.get(name, 0) for name in names)
    if "directions" in names:
        minimum += directions.required_passes(settings, budget, requested.calls)
    return minimum


def check_budget(settings: ImproveSettings, budget: Budget, requested: Sampling, names: list[str]) -> None:
    """Raise `UserError` if the user has set a budget that is too small for the corrections `names`."""
    names = drop_unaffordable(settings, budget, requested, names)
    minimum = minimum_passes(settings, budget, requested, names)
    require(
        settings.budget is None or budget.passes >= minimum,
        f"improve.budget={settings.budget} is {budget.passes:,} forward passes, and {', '.join(names)} at "
        f"{requested.calls} calls need more than {minimum:,}: raise it. For a time, write it as 20min.",
    )
