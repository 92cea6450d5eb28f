"""Which corrections run, in what order, and on what share of the budget."""

from collections.abc import Callable
from dataclasses import dataclass

from rfdistill.correction import directions, matching, spans
from rfdistill.correction.budget import SAMPLER_TRIALS, Budget, default_passes, measure_image_times, plan_budget
from rfdistill.correction.context import Candidate, SearchContext
from rfdistill.errors import require
from rfdistill.flow.sampling import Sampling
from rfdistill.runs.lifecycle import Run
from rfdistill.runtime import ranks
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


def run_corrections(context: SearchContext, teacher: Candidate, requested: Sampling, names: list[str]) -> Candidate:
    """Apply the corrections `names`, each to the result of the last, and return the candidate to confirm."""
    best = current = teacher
    for index, name in enumerate(names):
        correction, remaining = CORRECTIONS[name], len(names) - index
        available = context.budget.passes - context.spent_passes - reserved_passes(context.budget, requested, remaining)
        share = correction.share if remaining > 1 else 1
        current = correction.correct(context, current, requested, round(available * share))
        # The search has few samples, so it only rules out a clear step back. The confirmation decides.
        if best is teacher or not (current.score - best.score).is_significantly_positive:
            best = current
    return best


def load_or_measure_budget(run: Run, names: list[str]) -> Budget:
    """Return the run's budget for the corrections `names`. The first start times the teacher, and stores the result.

    So a budget that is given as a time means the same passes after a restart.
    """
    settings, requested = run.settings.improve, run.inputs.samplings[0]
    assert settings is not None

    def measure() -> Budget:
        teacher = run.networks.load("teacher").with_precision(run.networks.choose_precision(0))
        stream = run.streams.training_stream("pace", batch_size=settings.batch_size)
        batch = stream.batch(0).split(run.settings.trainer.accumulate)[0].to(run.device)
        times = measure_image_times(teacher, batch, run.evaluator, run.inputs.features)
        passes = total_passes(settings, requested, names)
        budget = plan_budget(settings, requested.calls, passes, ranks.run_on_rank_zero(lambda: times))
        check_budget(settings, budget, requested, names)
        return budget

    return run.directory.run_stage("budget", Budget, measure)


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
