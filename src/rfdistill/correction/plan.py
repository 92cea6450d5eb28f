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

_FEW_STEPS = 8  # up to this many steps, the discretisation error is worth distilling away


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
    "matching": Correction(matching.match_features, 1.0),
}


def select_corrections(settings: ImproveSettings, requested: Sampling, is_sampler_free: bool) -> list[str]:
    """Return the names of the corrections to run, in order: those in the settings, or else those that suit the sampler.

    `is_sampler_free` says that the user has not fixed one. Raise `UserError` for `spans` with a sampler that is fixed
    and is not Euler.
    """
    allows_euler = is_sampler_free or requested.sampler == "euler"
    require(
        allows_euler or "spans" not in (settings.corrections or ()),
        f"spans makes a model for Euler steps, and eval.sampler={requested.sampler}: leave one of them out.",
    )
    if settings.corrections:
        return [name for name in CORRECTIONS if name in settings.corrections]
    runs_by_default = {
        "directions": bool(settings.directions or settings.early),
        # With more steps, a second-order sampler removes the same error for nothing, for those who may use one.
        "spans": allows_euler and (requested.nfe <= _FEW_STEPS or not is_sampler_free),
        "matching": True,
    }
    return [name for name in CORRECTIONS if runs_by_default[name]]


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
        """Time the teacher and the judges on one batch, then plan the budget and check that it is enough."""
        teacher = run.networks.load("teacher").with_precision(run.networks.choose_precision(0))
        stream = run.streams.training_stream("pace", batch_size=settings.batch_size)
        batch = stream.batch(0).split(run.settings.trainer.accumulate)[0].to(run.device)
        times = measure_image_times(teacher, batch, run.evaluator, run.inputs.features)
        passes = total_passes(settings, requested, names)
        budget = plan_budget(settings, requested.calls, passes, ranks.run_on_rank_zero(lambda: times))
        check_budget(settings, budget, requested, names)
        return budget

    return run.directory.run_stage("budget", Budget, measure)


def total_passes(settings: ImproveSettings, requested: Sampling, names: list[str]) -> int:
    """Return the budget in forward passes: `improve.budget` if it counts passes, else the default for `names`."""
    explicit_passes, default = settings.passes_or_seconds[0], default_passes(requested.calls)
    if explicit_passes or "directions" not in names:
        return explicit_passes or default
    budget = Budget.from_passes(settings, requested.calls, default)
    direction_passes = directions.required_passes(settings, budget, requested.calls)
    return direction_passes + (default if len(names) > 1 else overhead_passes(budget, requested, names))


def reserved_passes(budget: Budget, requested: Sampling, remaining: int) -> int:
    """Return the forward passes to hold back for the confirmation, and for scoring `remaining` more candidates."""
    return 2 * budget.confirm_samples * requested.calls + remaining * budget.search_samples * (requested.calls + 1)


def overhead_passes(budget: Budget, requested: Sampling, names: list[str]) -> int:
    """Return the forward passes spent outside the corrections: on samplers, scoring, features and the confirmation."""
    return reserved_passes(budget, requested, len(names) + SAMPLER_TRIALS) + 3 * budget.real_images // 2


def check_budget(settings: ImproveSettings, budget: Budget, requested: Sampling, names: list[str]) -> None:
    """Raise `UserError` if the user has set a budget that is too small for the corrections `names`."""
    if settings.budget is None:
        return
    minimum = overhead_passes(budget, requested, names)
    if names != ["directions"]:
        minimum += 8 * matching.step_passes(requested, settings.batch_size)
    if "directions" in names:
        minimum += directions.required_passes(settings, budget, requested.calls)
    require(
        budget.passes >= minimum,
        f"improve.budget={settings.budget} is {budget.passes:,} forward passes, and {', '.join(names)} at "
        f"{requested.calls} calls need more than {minimum:,}: raise it. For a time, write it as 20min.",
    )
