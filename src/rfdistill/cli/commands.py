"""From a command's config to its typed settings and its recipe, whose imports wait until the settings have passed."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from rfdistill.cli import earlier
from rfdistill.cli.convert import resolved, typed
from rfdistill.cli.effects import ask_for_directions, idle
from rfdistill.cli.named import note_named, was_named
from rfdistill.errors import require
from rfdistill.results.selection import flatten
from rfdistill.runs.job import Job
from rfdistill.settings.commands import DashboardSettings, LinearSettings, ReportSettings, SampleSettings, ScoreSettings
from rfdistill.settings.experiment import Experiment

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


def execute(command: str, config: DictConfig, keys: Sequence[str], job_name: str) -> None:
    """`keys` are those that the user typed. `job_name` is the job's folder within `out` in a sweep, else empty."""
    values, kind = resolved(config), _SETTINGS.get(command, Experiment)
    root = Path(str(values.get("out"))).expanduser()
    job = Job(command, values, root / job_name, root.resolve().name if job_name else None, tuple(keys))
    if command == "evaluate":
        job = replace(_stored_job(values), typed_keys=job.typed_keys)
    if command == "improve":
        ask_for_directions(values, keys)
    settings: Any = typed(kind, job.config)
    if kind is Experiment and (job.out / "run.json").exists() and (then := earlier.choices_then(job.out)):
        # The command that began it has to go on working, idle settings and all.
        earlier.as_begun(job.out, then, job.config, [*keys, *["eval"] * (command == "evaluate")])
        settings = typed(kind, job.config)
    else:
        messages = idle(command, keys, job.config)
        require(not messages, "".join(messages[:1]))
    if kind is Experiment and settings.teacher.network:
        note_named(settings.teacher.network)
    recipe = import_module(f"rfdistill.commands.{command}")
    if command == "linear":  # each study has settings of its own
        recipe.main(job, settings, typed(recipe.study_class(settings.study.get("name")), settings.study))
    else:
        recipe.main(job, settings)


def _stored_job(changes: dict[str, Any]) -> Job:
    from rfdistill.results.files import command_of
    from rfdistill.runs.directory import CONFIG

    require(isinstance(changes.get("run"), str), "run is not set: add run=DIR to the command.")
    folder = Path(changes.pop("run")).expanduser()
    command = command_of(folder)
    require(
        command not in ("linear", "score"), f"{folder} is from {command}, and has no model to sample: give another run."
    )
    config: Any = OmegaConf.load(folder / CONFIG)
    config.logger = changes.pop("logger")
    config.trainer.update(changes.pop("trainer"))  # today's hardware, not the run's
    given, stored = flatten(changes), config.teacher.get("network")
    require(
        given.get("teacher.network") or not stored or was_named(str(stored)),
        f"{folder} was made from the code {stored}, which you have not named on this machine: if you trust it, "
        f"add teacher.network={stored}.",
    )
    for key, value in given.items():
        require(key in _RESCORING, f"evaluate cannot change {key}, which is part of the run: start a new run for that.")
        if value is not None:
            OmegaConf.update(config, key, value, merge=False)
    return Job(command, resolved(config), folder)
