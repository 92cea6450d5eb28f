"""Finding the finished runs under a folder, and which of them may share a table."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rfdistill.compat.v1_results import drop_v1_defaults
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


@dataclass(frozen=True)
class RunGroup:
    """Runs whose protocols differ in scale and seed at most."""

    name: str
    protocol: dict[str, Any]
    runs: dict[str, Results]

    @property
    def rows(self) -> list[StudyRow]:
        """With the columns that tell the runs apart."""
        return [
            {
                "run": name,
                "protocol": self.name,
                "seed": results.protocol.seeds["run"],
                **row.to_columns(),
                "stderr": row.stderr,
            }
            | {"xi_stderr": results.mixing.xi_stderr if results.mixing and row.method == "sd" else None}
            for name, results in self.runs.items()
            for row in results.rows
        ]


def _by_number(folder: Path) -> list[str | float]:
    """A sweep names folders after its values, and steps=600 belongs before steps=2400."""
    parts = re.split(r"(\d+(?:\.\d+)?)", folder.as_posix())
    return [float(part) if index % 2 else part for index, part in enumerate(parts)]


def find_runs(root: Path) -> tuple[dict[str, Results], dict[str, SampleResults], list[str]]:
    """Our runs, those of `score`, and warnings."""
    runs, scored, warnings = {}, {}, []
    for folder in sorted((path.parent for path in root.rglob(RUN_MANIFEST)), key=_by_number):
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


def _pooling_key(results: Results) -> dict[str, Any]:
    protocol = results.protocol
    settings = {"command": results.command, **protocol.settings, "dtype": protocol.precision["networks"]}
    settings = drop_v1_defaults(settings)
    # A setting that is unset, or that an earlier release lacked, parts no runs.
    if settings.get("student.scale") == settings["scale"]:
        settings["student.scale"] = "the teacher's"
    # Rows carry these themselves, and are kept apart by them.
    own: tuple[str, ...] = ("seed", "scale", "eval.nfe", "eval.samples", "eval.features", "eval.features (weights)")
    own += ("eval.methods", "eval.sampler", "eval.shift", "eval.guidance", "eval.against")
    tuned_at = {"tuned at": results.headline.model_dump()} if results.command == "improve" else {}
    return {key: value for key, value in settings.items() if key not in own and value is not None} | tuned_at


def group_runs(runs: dict[str, Results], warnings: list[str]) -> list[RunGroup]:
    groups: dict[str, RunGroup] = {}
    seen: dict[str, str] = {}
    for name, results in runs.items():
        protocol = _pooling_key(results)
        key = json.dumps(protocol, sort_keys=True)
        twin = seen.setdefault(json.dumps([key, results.protocol.settings], sort_keys=True), name)
        if twin == name:
            groups.setdefault(key, RunGroup(f"protocol {len(groups) + 1}", protocol, {})).runs[name] = results
        else:
            warnings.append(f"The run {name} repeats {twin}, seed and all, and is left out.")
    return list(groups.values())


def find_differing_keys(groups: list[RunGroup]) -> list[str]:
    keys = dict.fromkeys(key for group in groups for key in group.protocol)
    return [key for key in keys if any(group.protocol.get(key) != groups[0].protocol.get(key) for group in groups)]
