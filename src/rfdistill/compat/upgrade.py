"""Upgrading a job whose run directory an earlier release began, so that it goes on as it began."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from rfdistill.config.stored import read_run_config
from rfdistill.errors import require
from rfdistill.results.selection import flatten_config, format_overrides
from rfdistill.runs.job import Job

log = logging.getLogger(__name__)

# Settings whose defaults may have changed since, so that the run's stored values stand.
_RESTORED_PREFIXES = ("network.", "teacher.", "student.", "improve.", "eval.", "mixing.", "trainer.batch_size")
# Not restored: the files may have moved, and only code that the user names may be imported.
_PATH_KEYS = ("teacher.path", "improve.early", "eval.inception_weights")
_CODE_KEYS = ("teacher.network", "teacher.args", "teacher.call")
# What format version 1 did where there is now a choice.
_V1_VALUES = {
    **dict.fromkeys(("teacher.optimizer", "student.optimizer"), "adam"),
    "teacher.check": False,
    "eval.sampler": ["euler"],
}
# The same for a trained teacher whose run does not record these keys.
_UNRECORDED_VALUES = {"teacher.zero_init": False}
# A run that does not record these guided all channels at all times, whatever its family's preset says now.
_GUIDANCE_KEYS = ("teacher.guidance_channels", "teacher.guidance_interval", "teacher.guidance_per_step")
# Nothing else would notice a change in these.
_FIXED_SUFFIXES = (".optimizer", ".zero_init", *_GUIDANCE_KEYS)


def upgrade_job(job: Job, command: str) -> Job | None:
    """Restore in `job.config` the settings with which an earlier release began the run in `job.out`.

    Return None if there is no such run. `command` is the one that the user typed. The keys that they typed keep
    their values.
    """
    if not (job.out / "run.json").exists():
        return None
    from rfdistill.storage.formats import read_versioned  # it imports torch, which a new run need not wait for

    manifest = read_versioned(job.out / "run.json")
    identity, is_v1 = manifest["identity"], manifest["format_version"] == 1
    old_values: dict[str, Any] = dict(_V1_VALUES) if is_v1 else {}
    if "teacher.steps" in identity:
        old_values |= {key: value for key, value in _UNRECORDED_VALUES.items() if key not in identity}
    stored_values = _read_stored_values(job) if old_values else {}  # later runs had today's defaults
    old_values |= {key: None for key in _GUIDANCE_KEYS if key not in identity}
    is_old_improve = command == "improve" and manifest["format_version"] < 4
    if not (old_values or is_old_improve):
        _upgrade_improve_section(job, command)
        return None
    if is_old_improve:
        old_values["eval.start"] = identity.get("eval.start", 0.0)  # it was never searched
        old_values |= {key: identity.get(key) for key in ("improve.control", "improve.curve")}  # both were on
    user_keys = (*job.user_keys, "eval") if command == "evaluate" else job.user_keys
    _restore_values(job, stored_values, old_values, user_keys)
    _upgrade_improve_section(job, command)
    return _upgrade_v1(job) if is_v1 else job


def _upgrade_improve_section(job: Job, command: str) -> None:
    """Take the keys that format versions 1 to 4 had out of a stored `improve` section, and add the list of stages."""
    if isinstance(section := job.config.get("improve"), dict):
        for key in ("short", "self_sample", "fold", "search_trials", "own_samples"):
            section.pop(key, None)
        if command == "evaluate":  # it trains nothing
            section |= {"corrections": None, "stages": section.get("stages", [{}])}


def _upgrade_v1(job: Job) -> Job:
    """Give a job the folder reader of format version 1."""
    from rfdistill.compat.v1_folder import read_v1_folder

    for section in ("data", "improve"):  # release 6885456 marked the config of a version 1 run that it continued
        if isinstance(job.config.get(section), dict):
            job.config[section].pop("earlier", None)
    if job.config["data"].get("name") == "digits":
        job.config["data"]["root"] = None  # version 1 ignored it
    if job.config["data"].get("name") == "folder":
        job = replace(job, data_source=read_v1_folder)
    return job


def _read_stored_values(job: Job) -> dict[str, Any]:
    """Return the settings in the run's config.yaml whose defaults may have changed since, by dotted key."""
    stored = flatten_config(yaml.safe_load((job.out / "config.yaml").read_bytes()))
    skipped = tuple(f"{key}." for key in (*_PATH_KEYS, *_CODE_KEYS))
    return {
        key: value
        for key, value in stored.items()
        if key.startswith(_RESTORED_PREFIXES) and not f"{key}.".startswith(skipped)
    }


def _restore_values(
    job: Job, stored_values: dict[str, Any], old_values: dict[str, Any], user_keys: Sequence[str]
) -> None:
    """Set `job.config` back to the settings with which an earlier release began the run.

    `stored_values` come from the run's config.yaml. `old_values` are what that release did where it had no setting,
    and they win. The `user_keys`, which the user has set, are left as they are.
    """
    current, changes = flatten_config(job.config), []
    for key, value in (stored_values | old_values).items():
        is_fixed = key in old_values and key.endswith(_FIXED_SUFFIXES)
        override = f"{key}={'null' if value is None else value}"
        require(
            not (is_fixed and key in user_keys) or current.get(key) == value,
            f"An earlier release began {job.out} with {override}: leave that key out, or set another out.",
        )
        *sections, name = key.split(".")
        section: Any = job.config
        for part in sections:
            section = section.get(part) if isinstance(section, dict) else None
        if isinstance(section, dict) and not any(f"{key}.".startswith(f"{typed}.") for typed in user_keys):
            section[name] = value
            if key in (*stored_values, *_GUIDANCE_KEYS) and key in current and current[key] != value:
                changes.append(override)
    if changes:
        log.info("An earlier release began %s, so it keeps %s.", job.out, " ".join(changes))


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
    if config["student"].get("lr") is None and "student.lr" not in job.user_keys and stored["student.lr"]:
        config["student"]["lr"] = stored["student.lr"]
        kept |= {"student.lr": stored["student.lr"]} if job.command == "run" else {}
    if config["teacher"]["path"] and (config["scale"], stored["scale"]) == (1, 0.35) and "scale" not in job.user_keys:
        kept["scale"] = config["scale"] = stored["scale"]
        if "student.scale" not in job.user_keys:
            config["student"]["scale"] = stored["student.scale"]
    if kept:
        log.info("An earlier release began %s, so it keeps %s.", job.out, format_overrides(kept))
