"""Continuing a run of `improve` with a larger budget, which goes to further training in its last stage."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rfdistill.errors import require
from rfdistill.results.details import StageCost
from rfdistill.results.files import RESULTS
from rfdistill.runs.directory import RunDirectory
from rfdistill.runs.finish import OUTCOME_STAGE
from rfdistill.runs.scoring import RISK_STAGE
from rfdistill.settings.improve import parse_budget
from rfdistill.storage import atomic
from rfdistill.storage.formats import read_json

log = logging.getLogger(__name__)

BUDGET_STAGE = "improve/budget"
_LATER_BUDGETS = "improve/later_budgets"  # the stage that lists the run's unit and limit after each raise
_MIN_GROWTH = 1.25  # less would all go to confirming the result


def raise_budget(out: Path, manifest: Mapping[str, Any], changes: Mapping[str, tuple[Any, Any]]) -> bool:
    """Open the run in `out` for more training, if its only change is a budget. Return whether it was.

    Raise `UserError` if that budget buys none. Doing this twice is as doing it once, so it may be interrupted.
    """
    directory, results = RunDirectory(out, manifest["id"]), out / RESULTS
    if not directory.stage_path(BUDGET_STAGE).exists():  # the search has not begun, so any of its settings may change
        return not results.exists() and all(key.startswith("improve.") for key in changes)
    if set(changes) != {"improve.budget"} or (value := changes["improve.budget"][1]) is None:
        return False
    first, later = read_json(directory.stage_path(BUDGET_STAGE)), load_later_budgets(directory)
    unit, limit = budget = parse_budget(value)
    last_unit, last_limit = [(first["unit"], first["limit"]), *later][-1]
    if budget != (last_unit, last_limit):
        if results.exists():
            costs = (StageCost(**cost) for cost in read_json(results)["improve"]["costs"])
            spent = sum(getattr(cost, unit) for cost in costs if cost.is_budgeted)
        else:
            require(unit == last_unit, f"{out} has not finished its budget in {last_unit}: let it, and then raise it.")
            spent = last_limit
        require(
            limit >= _MIN_GROWTH * spent,
            f"{out} has taken {spent:,.0f} {unit}, and improve.budget={value} is {limit:,.0f}: to go on, raise it to "
            f"{_MIN_GROWTH * spent + 1:,.0f} {unit} or more. For a smaller one, set another out.",
        )
        atomic.write_json(directory.stage_path(_LATER_BUDGETS), later := [*later, budget])
        log.info("%s goes on, to a budget of %s %s.", out, f"{limit:,.0f}", unit)
    if later and results.exists():
        results.replace(directory.stage_path(f"results-{len(later)}"))
    if later:
        forget_outcome(directory)
    return True


def forget_outcome(directory: RunDirectory) -> None:
    """Move the stored choice of what to export aside, with the risks that belong to it, so that it is made again."""
    for path in map(directory.stage_path, (OUTCOME_STAGE, RISK_STAGE)):
        if path.exists():
            path.replace(path.with_name(f"earlier-{path.name}"))


def load_later_budgets(directory: RunDirectory) -> list[tuple[str, float]]:
    """Return the unit and the limit of the run's budget after each raise."""
    return directory.load_stage(_LATER_BUDGETS, list[tuple[str, float]]) or []
