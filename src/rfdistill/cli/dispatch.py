"""From a command's config to its typed settings and its recipe, whose imports wait until the settings have passed."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from rfdistill.cli.trusted_code import is_trusted, mark_trusted
from rfdistill.compat.upgrade import upgrade_job
from rfdistill.config.convert import resolve_config, to_settings
from rfdistill.config.unused import enable_directions, find_unused_settings
from rfdistill.errors import require
from rfdistill.results.selection import flatten_config
from rfdistill.runs.job import Job
from rfdistill.settings.commands import DashboardSettings, LinearSettings, ReportSettings, SampleSettings, ScoreSettings
from rfdistill.settings.experiment import ExperimentSettings

log = logging.getLogger(__name__)

_SETTINGS: dict[str, type] = {
    "sample": SampleSettings,
    "score": ScoreSettings,
    "report": ReportSettings,
    "linear": LinearSettings,
    "dashboard": DashboardSettings,
}
_SCORING = (
    *("nfe", "sampler", "shift", "guidance", "samples", "features", "against", "reference"),
    *("kid_subsets", "batch_size", "inception_weights"),
)
_RESCORING = ("cache", "data.root", "data.labels", "teacher.network", *(f"eval.{key}" for key in _SCORING))


def execute_command(command: str, config: DictConfig, keys: Sequence[str], job_name: str) -> None:
    """`keys` are those that the user typed. `job_name` is the job's folder within `out` in a sweep, else empty."""
    values, kind = resolve_config(config), _SETTINGS.get(command, ExperimentSettings)
    root = Path(str(values.get("out"))).expanduser()
    job = Job(command, values, root / job_name, root.resolve().name if job_name else None, tuple(keys))
    if command == "evaluate":
        job = replace(_stored_job(values), typed_keys=job.typed_keys)
    if command == "improve":
        enable_directions(values, keys)
    upgraded = upgrade_job(job, command) if kind is ExperimentSettings else None
    job = upgraded.job if upgraded else job
    settings: Any = to_settings(kind, job.config)
    if not upgraded:  # the command that began an old run has to go on working, unused settings and all
        messages = find_unused_settings(command, keys, job.config)
        require(not messages, "".join(messages[:1]))
    if kind is ExperimentSettings and settings.teacher.network:
        mark_trusted(settings.teacher.network)
    recipe = import_module(f"rfdistill.commands.{command}")
    if command == "linear":  # each study has settings of its own
        recipe.main(job, settings, to_settings(recipe.study_class(settings.study.get("name")), settings.study))
    elif upgraded and upgraded.main:
        upgraded.main(job, settings)
    else:
        recipe.main(job, settings)


def _stored_job(changes: dict[str, Any]) -> Job:
    from rfdistill.results.files import read_command
    from rfdistill.runs.directory import CONFIG

    require(isinstance(changes.get("run"), str), "run is not set: add run=DIR to the command.")
    folder = Path(changes.pop("run")).expanduser()
    command = read_command(folder)
    require(
        command not in ("linear", "score"), f"{folder} is from {command}, and has no model to sample: give another run."
    )
    config: Any = OmegaConf.load(folder / CONFIG)
    config.logger = changes.pop("logger")
    config.trainer.update(changes.pop("trainer"))  # today's hardware, not the run's
    given, stored = flatten_config(changes), config.teacher.get("network")
    require(
        given.get("teacher.network") or not stored or is_trusted(str(stored)),
        f"{folder} was made from the code {stored}, which you have not named on this machine: if you trust it, "
        f"add teacher.network={stored}.",
    )
    for key, value in given.items():
        require(key in _RESCORING, f"evaluate cannot change {key}, which is part of the run: start a new run for that.")
        if value is not None:
            OmegaConf.update(config, key, value, merge=False)
    return Job(command, resolve_config(config), folder)
