"""The record of what a run has logged. A restart repeats the steps since its checkpoint, and must log none twice."""

from collections.abc import Iterable
from pathlib import Path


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
