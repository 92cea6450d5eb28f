"""Finds the finished runs under a folder, and groups those that may share a table."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rfdistill.compat.v1_files import drop_v1_defaults
from rfdistill.errors import UserError
from rfdistill.results.files import (
    RESULTS,
    RUN_MANIFEST,
    Results,
    SampleResults,
    StudyRow,
    read_command,
    read_results,
    read_sample_results,
)

# Runs may differ in these and still be grouped: each row carries them itself, and is kept apart by them.
_PER_ROW_SETTINGS = (
    "seed",
    "scale",
    "eval.nfe",
    "eval.samples",
    "eval.features",
    "eval.features (weights)",
    "eval.methods",
    "eval.sampler",
    "eval.shift",
    "eval.start",
    "eval.guidance",
    "eval.against",
)


@dataclass(frozen=True)
class RunGroup:
    """Runs, by folder name, that were trained with the same settings (`protocol`) but for the scale and the seed."""

    name: str
    protocol: dict[str, Any]
    runs: dict[str, Results]

    @property
    def rows(self) -> list[StudyRow]:
        """The score rows of all these runs as dictionaries, with columns added such as the run, protocol and seed."""
        return [
            {
                "run": name,
                "protocol": self.name,
                "seed": results.protocol.seeds["run"],
                **row.to_columns(),
                "call_budget": row.call_budget,
                "stderr": row.stderr,
                "xi_stderr": results.mixing.xi_stderr if results.mixing and row.method == "sd" else None,
            }
            for name, results in self.runs.items()
            for row in results.rows
        ]


def _natural_sort_key(folder: Path) -> list[str | float]:
    """Return a key that sorts the numbers in a path by value, so that a sweep's steps=600 comes before steps=2400."""
    parts = re.split(r"(\d+(?:\.\d+)?)", folder.as_posix())
    return [float(part) if index % 2 else part for index, part in enumerate(parts)]


def find_runs(root: Path) -> tuple[dict[str, Results], dict[str, SampleResults], list[str]]:
    """Read the results of every finished run under `root`, except linear studies.

    Return those of model runs and those of `rfdistill score`, each by folder name, and a warning for each run that is
    unfinished or unreadable.
    """
    runs, scored, warnings = {}, {}, []
    for folder in sorted((path.parent for path in root.rglob(RUN_MANIFEST)), key=_natural_sort_key):
        name = folder.relative_to(root).as_posix()
        if not (folder / RESULTS).exists():
            warnings.append(f"The run {name} is unfinished and left out.")
            continue
        try:
            if (command := read_command(folder)) == "score":
                scored[name] = read_sample_results(folder)
            elif command != "linear":
                runs[name] = read_results(folder)
        except UserError as error:
            warnings.append(f"The run {name} is left out: {error}")
    return runs, scored, warnings


def _select_shared_settings(results: Results) -> dict[str, Any]:
    """Return the settings in which another run must agree with this one to share a table with it."""
    protocol = results.protocol
    settings = {"command": results.command, **protocol.settings, "dtype": protocol.precision["networks"]}
    settings = drop_v1_defaults(settings)
    if settings.get("student.scale") == settings["scale"]:
        settings["student.scale"] = "the teacher's"
    # Unset settings are left out, so that a run recorded before a setting existed is grouped with later ones.
    shared = {key: value for key, value in settings.items() if key not in _PER_ROW_SETTINGS and value is not None}
    if results.command == "improve":
        shared["tuned at"] = results.headline.model_dump()
    return shared


def group_runs(runs: dict[str, Results], warnings: list[str]) -> list[RunGroup]:
    """Group the runs that may share a table. An exact repeat of a run is left out, and noted in `warnings`."""
    groups: dict[str, RunGroup] = {}
    first_with_settings: dict[str, str] = {}
    for name, results in runs.items():
        protocol = _select_shared_settings(results)
        key = json.dumps(protocol, sort_keys=True)
        original = first_with_settings.setdefault(json.dumps([key, results.protocol.settings], sort_keys=True), name)
        if original == name:
            groups.setdefault(key, RunGroup(f"protocol {len(groups) + 1}", protocol, {})).runs[name] = results
        else:
            warnings.append(f"The run {name} repeats {original}, seed and all, and is left out.")
    return list(groups.values())


def find_differing_keys(groups: list[RunGroup]) -> list[str]:
    """Return the names of the settings whose values are not the same in all groups."""
    keys = dict.fromkeys(key for group in groups for key in group.protocol)
    return [key for key in keys if any(group.protocol.get(key) != groups[0].protocol.get(key) for group in groups)]
