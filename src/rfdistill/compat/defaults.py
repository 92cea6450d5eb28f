"""Continuing a run that an earlier release began, with the defaults that it began with."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from rfdistill.errors import require
from rfdistill.results.selection import flatten_config

log = logging.getLogger(__name__)

# Whose defaults may have changed since.
_KEPT = ("network.", "teacher.", "student.", "improve.", "eval.", "mixing.", "trainer.batch_size")
_PLACES = ("teacher.path", "improve.early", "eval.inception_weights")
# What format version 1 did where there is now a choice.
_VERSION_1 = {
    **dict.fromkeys(("data.earlier", "improve.earlier"), True),
    **dict.fromkeys(("teacher.optimizer", "student.optimizer"), "adam"),
    "teacher.check": False,
    "eval.sampler": ["euler"],
    "improve.budget": None,
}
# Likewise for a teacher whose run does not record these keys.
_UNRECORDED = {"teacher.zero_init": False}
_FIXED = (".optimizer", ".zero_init")  # a run cannot change these, and nothing else would notice


def find_old_defaults(folder: Path) -> dict[str, Any]:
    """What the release that began this run did where there is now a choice. Empty if that is this release."""
    from rfdistill.results.files import RUN_MANIFEST
    from rfdistill.storage.formats import read_versioned

    manifest = read_versioned(folder / RUN_MANIFEST)
    recorded = manifest["identity"]
    unrecorded = {key: value for key, value in _UNRECORDED.items() if key not in recorded}
    return (_VERSION_1 if manifest["format_version"] == 1 else {}) | (unrecorded if "teacher.steps" in recorded else {})


def restore_old_defaults(folder: Path, then: dict[str, Any], values: dict[str, Any], typed: Sequence[str]) -> None:
    """Change `values` in place, but for the keys that the user `typed`."""
    stored = flatten_config(yaml.safe_load((folder / "config.yaml").read_bytes()))
    kept = {key: value for key, value in stored.items() if key.startswith(_KEPT) and key not in _PLACES}
    now, changed = flatten_config(values), []
    for key, value in (kept | then).items():
        require(
            key not in then or key not in typed or not key.endswith(_FIXED) or now.get(key) == value,
            f"An earlier release began {folder} with {key}={value}: leave that key out, or set another out.",
        )
        *sections, name = key.split(".")
        holder: Any = values
        for section in sections:
            holder = holder.get(section) if isinstance(holder, dict) else None
        if isinstance(holder, dict) and not any(f"{key}.".startswith(f"{own}.") for own in typed):
            holder[name] = value
            changed += [f"{key}={value}"] * (key in kept and now.get(key) != value)
    if changed:
        log.info("An earlier release began %s, so it keeps %s.", folder, " ".join(changed))
