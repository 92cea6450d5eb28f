"""The interface that every logger has, and the plain CSV one."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rfdistill.tracking.logged_steps import LoggedSteps


class Tracker:
    """Logs nothing, which is right for every rank but the first."""

    def log(self, stage: str, step: float, values: Mapping[str, float | None]) -> None:
        """Record `stage/name` for each value, on the axis `stage/step`."""

    def log_table(self, name: str, rows: Sequence[Mapping[str, Any]]) -> None: ...

    def log_image(self, name: str, path: Path) -> None: ...

    def log_summary(self, values: Mapping[str, Any]) -> None: ...

    def log_model(self, folder: Path) -> None: ...

    def close(self, ending: str) -> None:
        """`ending` is finished, interrupted or failed."""


class CsvTracker(Tracker):
    """Appends to `metrics.csv`. Tables, images and the summary are in the run directory already."""

    def __init__(self, folder: Path) -> None:
        self._path, self._ledger = folder / "metrics.csv", LoggedSteps(folder / "stages" / "logged-csv.txt")

    def log(self, stage: str, step: float, values: Mapping[str, float | None]) -> None:
        if not self._ledger.add_if_new(stage, step, values):
            return
        with self._path.open("a", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            if not file.tell():
                writer.writerow(["stage", "step", "metric", "value"])
            writer.writerows([stage, step, name, value] for name, value in values.items() if value is not None)
