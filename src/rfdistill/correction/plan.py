"""Which corrections run, in what order, and on what share of the budget."""

from collections.abc import Callable
from dataclasses import dataclass

from rfdistill.correction import directions, matching, spans
from rfdistill.correction.budget import SAMPLER_TRIALS, Budget, default_passes
from rfdistill.correction.context import Candidate, SearchContext
from rfdistill.errors import require
from rfdistill.flow.sampling import Sampling
from rfdistill.settings.improve import ImproveSettings

_FEW_STEPS = 8  # up to which a step's own error is worth distilling away


@dataclass(frozen=True)
class Correction:
    """`correct(bench, start, asked, passes)` goes on from `start`, with the calls of `asked`, in about `passes`.

    `share` is its part of the budget that is left when its turn comes.
    """

    correct: Callable[[SearchContext, Candidate, Sampling, int], Candidate]
    share: float


CORRECTIONS = {
    "directions": Correction(directions.search_directions, 0.0),  # their own recipes set their sizes
    "spans": Correction(spans.distill_spans, 0.3),
    "matching": Correction(matching.match_features, 1.0),
}


def select_corrections(settings: ImproveSettings, asked: Sampling, free: bool) -> list[str]:
    """In the order in which they run. The sampler is `free` unless the user has fixed it."""
    if settings.earlier:
        return ["directions"]
    euler = free or asked.sampler == "euler"
    require(
        euler or "spans" not in (settings.corrections or ()),
        f"spans makes a model for Euler steps, and eval.sampler={asked.sampler}: leave one of them out.",
    )
    wanted = {
        "directions": bool(settings.directions or settings.early),
        # With more steps, a second-order sampler removes the same error for nothing, for those who may use one.
        "spans": euler and (asked.nfe <= _FEW_STEPS or not free),
        "matching": True,
    }
    return [name for name in CORRECTIONS if (name in settings.corrections if settings.corrections else wanted[name])]


def total_passes(settings: ImproveSettings, asked: Sampling, names: list[str]) -> int:
    """The budget, unless that is a time."""
    given, usual = settings.passes_or_seconds[0], default_passes(asked.calls)
    if given or "directions" not in names:
        return given or usual
    budget = Budget.from_passes(settings, asked.calls, usual)
    own = directions.required_passes(settings, budget, asked.calls)
    return own + (usual if len(names) > 1 else overhead_passes(budget, asked, names))


def reserved_passes(budget: Budget, asked: Sampling, remaining: int) -> int:
    """For the confirmation, and for scoring the `remaining` corrections."""
    return 2 * budget.confirm_samples * asked.calls + remaining * budget.search_samples * (asked.calls + 1)


def overhead_passes(budget: Budget, asked: Sampling, names: list[str]) -> int:
    return reserved_passes(budget, asked, len(names) + SAMPLER_TRIALS) + 3 * budget.real_images // 2


def check_budget(settings: ImproveSettings, budget: Budget, asked: Sampling, names: list[str]) -> None:
    if settings.budget is None:
        return
    least = overhead_passes(budget, asked, names) + 8 * matching.step_passes(asked, settings.batch_size) * (
        names != ["directions"]
    )
    least += directions.required_passes(settings, budget, asked.calls) * ("directions" in names)
    require(
        budget.passes >= least,
        f"improve.budget={settings.budget} is {budget.passes:,} forward passes, and {', '.join(names)} at "
        f"{asked.calls} calls need more than {least:,}: raise it. For a time, write it as 20min.",
    )
