"""Storing each piece of `improve`'s work with what it cost, in forward passes and seconds, across restarts."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch

from rfdistill.models.network import count_passes
from rfdistill.results.details import StageCost
from rfdistill.results.selection import group_rows
from rfdistill.runs.directory import RunDirectory
from rfdistill.runtime import ranks

T = TypeVar("T")


def measure_cost(stage: str, work: Callable[[], T]) -> tuple[T, StageCost]:
    """Run `work` on every rank, and return its result and what it cost."""
    started = time.perf_counter()
    with count_passes() as counter:
        result = work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    passes = sum(ranks.all_gather(counter.passes))
    return result, StageCost(stage=stage, passes=passes, seconds=time.perf_counter() - started)


@dataclass
class Ledger:
    """The `costs` of the work done so far, by name. Each result is stored with its cost in the run's `directory`.

    So a restart replays every decision, with the times of the machine that first did the work.
    """

    directory: RunDirectory
    costs: dict[str, StageCost] = field(default_factory=dict)

    def track(self, stage: str, name: str, result_type: Any, work: Callable[[], T], passes: int | None = None) -> T:
        """Return the stored result `name`, first running `work` if there is none, and add its cost to `stage`.

        Work that can be resumed halfway gives its `passes`, since a count would miss those before the restart.
        """

        def compute() -> tuple[T, StageCost]:
            result, cost = measure_cost(stage, work)
            return result, cost if passes is None else cost.model_copy(update={"passes": passes})

        result, self.costs[name] = self.directory.run_stage(f"improve/{name}", tuple[result_type, StageCost], compute)
        return result

    def sum_spent(self, unit: str) -> float:
        """Return how much of the budget is spent, in the `unit` "passes" or "seconds"."""
        return sum(getattr(cost, unit) for cost in self.costs.values() if cost.is_budgeted)

    def sum_by_stage(self) -> list[StageCost]:
        """Return the total passes and seconds of each stage, in the order in which the stages first ran."""
        return [
            StageCost(stage=stage, passes=sum(c.passes for c in costs), seconds=sum(c.seconds for c in costs))
            for (stage,), costs in group_rows(self.costs.values(), "stage").items()
        ]
