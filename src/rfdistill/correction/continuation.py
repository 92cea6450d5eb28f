"""Continuing a run of `improve` with a larger budget: the passes that it gains go to further rounds of matching."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from rfdistill.correction import matching, plan
from rfdistill.correction.budget import Budget
from rfdistill.correction.confirm import Confirmer
from rfdistill.correction.context import Candidate, SearchContext
from rfdistill.correction.selection import is_step_back
from rfdistill.errors import require
from rfdistill.flow.sampling import Sampling
from rfdistill.results.details import JUDGES, PATH_DISTANCE
from rfdistill.results.files import RESULTS
from rfdistill.runs.directory import RunDirectory
from rfdistill.runs.outcome import OUTCOME_STAGE
from rfdistill.runs.protocol import MATCHED_FEATURES
from rfdistill.runs.scoring import RISK_STAGE
from rfdistill.settings.improve import parse_budget
from rfdistill.storage import atomic
from rfdistill.storage.formats import read_json

log = logging.getLogger(__name__)

_LATER_BUDGETS = "later_budgets"  # the stage that lists the run's total passes after each raise


def raise_budget(out: Path, manifest: Mapping[str, Any], changes: Mapping[str, tuple[Any, Any]]) -> bool:
    """Open the run in `out` for another round, if its only change is a budget. Return whether it was.

    Raise `UserError` if that budget buys no round. Doing this twice is as doing it once, so it may be interrupted.
    """
    if set(changes) != {"improve.budget"} or (value := changes["improve.budget"][1]) is None:
        return False
    identity, directory = manifest["identity"], RunDirectory(out, manifest["id"])
    if not directory.stage_path("budget").exists():  # nothing has been spent
        return True
    require(
        MATCHED_FEATURES in identity,
        f"{out} cannot go on with improve.budget={value}: more goes to matching, and this run is without it, or "
        f"from an earlier release. Restore the budget, or set another out.",
    )
    first, path = Budget(**read_json(directory.stage_path("budget"))), directory.stage_path(_LATER_BUDGETS)
    passes, seconds = parse_budget(value)
    total = passes or round(first.passes * (seconds or 0) / first.seconds)
    later: Any = read_json(path) if path.exists() else []
    so_far = [first.passes, *later][-1]
    if total != so_far:
        minimum = so_far + _count_round_passes(first, identity)
        require(
            total >= minimum,
            f"{out} has a budget of {so_far:,} forward passes, and improve.budget={value} is {total:,}: to go on, "
            f"raise it to {minimum:,} or more. For a smaller one, set another out.",
        )
        atomic.write_json(path, later := [*later, total])
        log.info("%s goes on, from a budget of %s forward passes to %s.", out, f"{so_far:,}", f"{total:,}")
    if (results := out / RESULTS).exists() and read_json(results)["improve"]["budget"] != total:
        results.replace(directory.stage_path(f"results-{read_json(results)['improve']['budget']}"))
    if not results.exists():
        for stage in (OUTCOME_STAGE, RISK_STAGE):
            directory.stage_path(stage).unlink(missing_ok=True)
    return True


def _count_round_passes(budget: Budget, identity: Mapping[str, Any]) -> int:
    """Return the least forward passes that a further round takes: a few steps, their trials and the confirmation."""
    samplers = identity["eval.sampler"] or ["euler"]
    requested = Sampling(max(identity["eval.nfe"]), samplers[0], guidance=identity["eval.guidance"])
    steps = plan.MIN_STEPS * matching.step_passes(requested, identity["improve.batch_size"])
    return steps + plan.reserved_passes(budget, requested, matching.CHECKPOINTS + 1, may_use_paths=True)


def load_later_budgets(directory: RunDirectory) -> list[int]:
    """Return the run's total forward passes after each raise of its budget."""
    return directory.load_stage(_LATER_BUDGETS, list[int]) or []


def run_later_round(
    context: SearchContext, confirmer: Confirmer, latest: Candidate, number: int, total: int
) -> Candidate:
    """Match on for the passes that are left of `total`, and test the result. Return the candidate to go on from.

    The round starts from the winner so far, or else from the search's `latest` candidate. The winner stays unless the
    result is no step back in the search, and has the better gain in the confirmation.
    """
    budget = context.budget
    context.budget = budget.model_copy(update={"passes": total, "seconds": budget.seconds * total / budget.passes})
    start = confirmer.winner[0] if confirmer.winner else latest
    if context.features == PATH_DISTANCE:  # matching leaves the teacher's paths, so only FD can follow it
        context.features = JUDGES
    start = replace(start, score=context.run_trial(start.name, start.network, start.sampling))
    name, passes = f"matching_{number}", plan.allot_passes(context, context.requested, ["matching"])
    result = matching.match_features(context, start, context.requested, passes, name)
    if is_step_back(result, start):
        log.info("  %s is left out: it makes the samples worse.", name)
        context.left_out.append(name)
        return start
    confirmer.confirm_latest([result])
    return result
