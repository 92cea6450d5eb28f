"""Bringing an unfinished run of an earlier format up to date."""

import shutil
from collections import Counter
from pathlib import Path

from rfdistill.storage import atomic
from rfdistill.storage.formats import read_json


def migrate_improve_records(stages: Path) -> None:
    """Version 1 numbered the bills and trials of `improve` in one sequence. Each is now under its stage's name."""
    seen: Counter[str] = Counter()
    for path in sorted((stages / "costs").glob("*.json"), key=lambda path: int(path.stem)):
        bill = read_json(path)
        name = next_record_name(bill["stage"], seen)
        if (trial := stages / "trials" / path.name).exists():
            atomic.write_json(stages / "tried" / f"{name}.json", read_json(trial))
        atomic.write_json(stages / "bills" / f"{name}.json", bill)
    if seen:
        (stages / "trials").mkdir(exist_ok=True)
        (stages / "costs").rename(stages / "trials" / "costs")  # at once, so that a second attempt finds all or none
    shutil.rmtree(stages / "trials", ignore_errors=True)


def next_record_name(stage: str, seen: Counter[str]) -> str:
    """A stage that repeats, as a search does, numbers its own records."""
    seen[stage] += 1
    return f"{stage.replace(' ', '_')}/{seen[stage]}"
