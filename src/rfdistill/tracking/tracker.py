"""The interface of an experiment tracker, and the tracker that writes a CSV file."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any


class LoggedSteps:
    """The set of steps that a run has already logged, kept in a text file so that it survives a restart."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._entries = set(path.read_text(errors="replace").splitlines()) if path.exists() else set()

    def __len__(self) -> int:
        return len(self._entries)

    def add_if_new(self, stage: str, step: float, names: Iterable[str]) -> bool:
        """Record that the metrics `names` are logged at this step of the stage, and return False if they already were.

        The alphabetically first name stands for the whole group.
        """
        entry = f"{stage} {step} {min(names, default='')}"
        if entry in self._entries:
            return False
        self._entries.add(entry)
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a") as file:
            file.write(entry + "\n")
        return True


class Tracker:
    """The base class of experiment trackers. It logs nothing, which is right for every rank but rank 0."""

    def log(self, stage: str, step: float, values: Mapping[str, float | None]) -> None:
        """Log each value that is not None as the metric `stage/name`, against the axis `stage/step`."""

    def log_table(self, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
        """Log a table whose rows map column names to values."""

    def log_image(self, name: str, path: Path) -> None:
        """Log the image file at `path`."""

    def log_summary(self, values: Mapping[str, Any]) -> None:
        """Log the run's final values, which belong to no step."""

    def log_model(self, folder: Path) -> None:
        """Upload the exported model in `folder`, if the tracker stores models."""

    def close(self, status: str) -> None:
        """End the tracked run with the status `finished`, `interrupted` or `failed`."""


class CsvTracker(Tracker):
    """A tracker that appends metrics to `metrics.csv`.

    It ignores tables, images and the summary, which are in the run directory already.
    """

    def __init__(self, folder: Path) -> None:
        self._path = folder / "metrics.csv"
        self._logged_steps = LoggedSteps(folder / "stages" / "logged-csv.txt")

    def log(self, stage: str, step: float, values: Mapping[str, float | None]) -> None:
        """Append a CSV row for each value that is not None, unless this step was logged before."""
        if not self._logged_steps.add_if_new(stage, step, values):
            return
        with self._path.open("a", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            if not file.tell():
                writer.writerow(["stage", "step", "metric", "value"])
            writer.writerows([stage, step, name, value] for name, value in values.items() if value is not None)
