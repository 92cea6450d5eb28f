"""The interface that every logger has, and the plain CSV one."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any


class Tracker:
    """Logs nothing, which is right for every rank but the first."""

    def log(self, stage: str, step: float, values: Mapping[str, float | None]) -> None:
        """Record `stage/name` for each value, on the axis `stage/step`."""

    def table(self, name: str, rows: Sequence[Mapping[str, Any]]) -> None: ...

    def image(self, name: str, path: Path) -> None: ...

    def summary(self, values: Mapping[str, Any]) -> None: ...

    def model(self, folder: Path) -> None: ...

    def close(self, failed: bool) -> None: ...


class CsvTracker(Tracker):
    """Appends to `metrics.csv`. Tables, images and the summary are in the run directory already."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "metrics.csv"

    def log(self, stage: str, step: float, values: Mapping[str, float | None]) -> None:
        with self._path.open("a", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            if not file.tell():
                writer.writerow(["stage", "step", "metric", "value"])
            writer.writerows([stage, step, name, value] for name, value in values.items() if value is not None)
