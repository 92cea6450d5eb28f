"""Continuing a command that format version 4 or earlier began, with the folder and the defaults that it had then."""

import hashlib
import logging
from collections.abc import Sequence
from pathlib import Path

from rfdistill.config.stored import read_run_config
from rfdistill.results.selection import flatten_config, format_overrides
from rfdistill.runs.job import Job

log = logging.getLogger(__name__)


def find_earlier_folder(command: str, overrides: Sequence[str]) -> str | None:
    """Return the folder that those releases named after these very `overrides`, if it holds a run or a sweep."""
    settings = sorted(override for override in overrides if "=" in override and not override.startswith("hydra"))
    folder = f"runs/{command}-{hashlib.sha256(repr(settings).encode()).hexdigest()[:8]}"
    if not any(Path(folder, name).is_file() for name in ("run.json", "multirun.yaml")):
        return None
    log.info("An earlier release began this in %s. To continue it with other overrides, add out=%s.", folder, folder)
    return folder


def restore_earlier_defaults(job: Job) -> None:
    """Give `job.config` the data, the scale and the student's rate that the run in `job.out` took from the demo."""
    if not (job.out / "run.json").is_file() or not (job.out / "config.yaml").is_file():
        return
    from rfdistill.storage.formats import read_versioned  # it imports torch, which a new run need not wait for

    stored, config, kept = flatten_config(read_run_config(job.out)), job.config, {}
    if read_versioned(job.out / "run.json")["format_version"] > 4:
        return
    if config["data"].get("name") is None and stored["data.name"] == "digits":
        kept["data.name"] = config["data"]["name"] = "digits"
    if config["student"].get("lr") is None and "student.lr" not in job.typed_keys and stored["student.lr"]:
        config["student"]["lr"] = stored["student.lr"]
        kept |= {"student.lr": stored["student.lr"]} if job.command == "run" else {}
    if config["teacher"]["path"] and (config["scale"], stored["scale"]) == (1, 0.35) and "scale" not in job.typed_keys:
        kept["scale"] = config["scale"] = stored["scale"]
        if "student.scale" not in job.typed_keys:
            config["student"]["scale"] = stored["student.scale"]
    if kept:
        log.info("An earlier release began %s, so it keeps %s.", job.out, format_overrides(kept))
