"""Counting what each stage of `improve` has cost, in forward passes and seconds, across restarts."""

import logging
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from rfdistill.correction.budget import Budget, format_duration
from rfdistill.results.details import StageCost
from rfdistill.results.selection import group_rows
from rfdistill.runs.directory import RunDirectory

log = logging.getLogger(__name__)

T = TypeVar("T")


@dataclass
class CostLog:
    """The `entries` for the work done so far, each of which is stored in the run's `directory`."""

    directory: RunDirectory
    entries: list[StageCost] = field(default_factory=list)
    _record_counts: Counter[str] = field(default_factory=Counter)

    @property
    def spent_passes(self) -> int:
        """The forward passes that all stages have cost so far."""
        return sum(cost.passes for cost in self.entries)

    def sum_by_stage(self) -> list[StageCost]:
        """Return the total passes and seconds of each stage, in the order in which the stages first ran."""
        return [
            StageCost(stage=stage, passes=sum(c.passes for c in costs), seconds=sum(c.seconds for c in costs))
            for (stage,), costs in group_rows(self.entries, "stage").items()
        ]

    def track(self, stage: str, passes: int, work: Callable[[str], T]) -> T:
        """Run `work`, add its `passes` and duration to the costs of `stage`, and return its result.

        `work` gets a unique name under which to store that result. After a restart, a finished stage keeps the cost
        that was first recorded for it.
        """
        record_name = next_record_name(stage, self._record_counts)
        started = time.monotonic()
        result = work(record_name)
        cost = StageCost(stage=stage, passes=passes, seconds=time.monotonic() - started)
        self.entries.append(self.directory.run_stage(f"bills/{record_name}", StageCost, lambda: cost))
        return result

    def log_progress(self, budget: Budget, spent_before: int) -> None:
        """Print how much of the `budget` is spent, if another tenth has been reached since `spent_before` passes."""
        total = budget.passes
        if spent_before < total and 10 * spent_before // total < 10 * self.spent_passes // total:
            log.info(
                "%.0f%% of the budget is spent, in %s of about %s.",
                100 * (self.spent_passes / total),
                format_duration(sum(cost.seconds for cost in self.entries)),
                format_duration(budget.seconds),
            )


def next_record_name(stage: str, counts: Counter[str]) -> str:
    """Count one more run of `stage` in `counts`, and return the name of its record, such as "search_short/3"."""
    counts[stage] += 1
    return f"{stage.replace(' ', '_')}/{counts[stage]}"
