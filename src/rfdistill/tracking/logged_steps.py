"""What a run has logged, so that a restart, which goes over the steps since its checkpoint again, logs none twice."""

from collections.abc import Iterable
from pathlib import Path


class LoggedSteps:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._entries = set(path.read_text(errors="replace").splitlines()) if path.exists() else set()

    def __len__(self) -> int:
        return len(self._entries)

    def add_if_new(self, stage: str, step: float, names: Iterable[str]) -> bool:
        """True once for each of these."""
        entry = f"{stage} {step} {min(names, default='')}"
        if entry in self._entries:
            return False
        self._entries.add(entry)
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a") as file:
            file.write(entry + "\n")
        return True
