"""Turning a composed config into checked settings, and calling the command with them.

A command's module is imported only after the checks, so that a mistyped setting does not wait for torch.
"""

import gc
import logging
import sys
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from omegaconf import DictConfig, OmegaConf

from rfdistill.cli.trusted_code import is_trusted, list_named_code, mark_trusted
from rfdistill.compat.upgrade import restore_earlier_defaults, upgrade_job
from rfdistill.config.convert import as_user_errors, resolve_config, to_settings
from rfdistill.config.limits import check_interpolations
from rfdistill.config.stored import read_run_config, recall_teachers_data, settle_condition_order
from rfdistill.config.unused import refuse_unused_settings
from rfdistill.errors import require
from rfdistill.results.selection import flatten_config
from rfdistill.runs.job import Job
from rfdistill.settings.commands import DashboardSettings, LinearSettings, ReportSettings, SampleSettings, ScoreSettings
from rfdistill.settings.experiment import ExperimentSettings

log = logging.getLogger(__name__)

# The other commands take `ExperimentSettings`.
_SETTINGS_CLASSES: dict[str, type] = {
    "sample": SampleSettings,
    "score": ScoreSettings,
    "report": ReportSettings,
    "linear": LinearSettings,
    "dashboard": DashboardSettings,
}
# The settings of a finished run that `evaluate` may change.
_EVALUATE_KEYS = (
    "cache",
    "data.root",
    "data.labels",
    "teacher.network",
    "teacher.call",
    "eval.nfe",
    "eval.sampler",
    "eval.shift",
    "eval.start",
    "eval.guidance",
    "eval.samples",
    "eval.features",
    "eval.metric",
    "eval.against",
    "eval.reference",
    "eval.kid_subsets",
    "eval.batch_size",
    "eval.inception_weights",
)


def execute_command(
    command: str, config: DictConfig, typed_keys: Sequence[str], preset_keys: Sequence[str], job_name: str
) -> None:
    """Check a composed config, convert it to typed settings, and call the `main` of `command` with them.

    The user has set the `typed_keys` on the command line, and the `preset_keys` in files of their own. Both mean the
    same, but a preset may serve several commands, and so hold keys that this one does not use.
    `job_name` is the job's folder within `out` in a sweep, else empty.
    """
    user_keys = (*typed_keys, *preset_keys)
    values, settings_class = resolve_config(config, user_keys), _SETTINGS_CLASSES.get(command, ExperimentSettings)
    out = Path(str(values.get("out"))).expanduser()
    sweep = out.resolve().name if job_name else None
    job = Job(command, values, out / job_name, sweep=sweep, user_keys=tuple(typed_keys))
    if command == "evaluate":
        job = replace(_load_job_to_evaluate(values), user_keys=job.user_keys)
    elif settings_class is ExperimentSettings:
        with as_user_errors():
            restore_earlier_defaults(job)
            recall_teachers_data(values, user_keys)
            settle_condition_order(values, job.out)
    upgraded = upgrade_job(job, command) if settings_class is ExperimentSettings else None
    job = replace(upgraded or job, user_keys=user_keys)  # only now: an old run outweighs a preset that has changed
    settings: Any = to_settings(settings_class, job.config)
    if not upgraded:  # the command that began an old run has to go on working, unused settings and all
        refuse_unused_settings(command, typed_keys, job.config)
    if settings_class is ExperimentSettings:
        for _, code in list_named_code(job.config):
            mark_trusted(code)
    module = _import_command(command)
    if command == "linear":  # each study has settings of its own
        study_class = module.get_study_class(settings.study.get("name"))
        module.main(job, settings, to_settings(study_class, settings.study))
    else:
        module.main(job, settings)


def _import_command(command: str) -> ModuleType:
    """Import the module of `command`, and keep the garbage collector away from all that this loads.

    torch and diffusers make half a million lasting objects, which it would search again and again, and at exit.
    """
    name = f"rfdistill.commands.{command}"
    if name in sys.modules or not gc.isenabled():
        return import_module(name)
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def _load_job_to_evaluate(changes: dict[str, Any]) -> Job:
    """Rebuild the job of the finished run in `changes["run"]` from its stored config, with the other `changes` applied.

    Raise `UserError` if a change would make it another run, or if the run names code that the user has not trusted.
    """
    from rfdistill.results.files import read_command

    require(isinstance(changes.get("run"), str), "run is not set: add run=DIR to the command.")
    folder = Path(changes.pop("run")).expanduser()
    command = read_command(folder)
    require(
        command not in ("linear", "score"), f"{folder} is from {command}, and has no model to sample: give another run."
    )
    config: Any = OmegaConf.create(read_run_config(folder))
    check_interpolations(config)
    config.logger = changes.pop("logger")
    config.trainer.update(changes.pop("trainer"))  # today's hardware, not the run's
    overrides = flatten_config(changes)
    for key, code in list_named_code(config):
        require(
            overrides.get(key) or is_trusted(code),
            f"{folder} was made from the code {code}, which you have not named on this machine: if you trust it, "
            f"add {key}={f'[{code}]' if key == 'eval.features' else code}",
        )
    for key, value in overrides.items():
        require(
            key in _EVALUATE_KEYS or key in dict(list_named_code(config)),
            f"evaluate cannot change {key}, which is part of the run: start a new run for that.",
        )
        if value is not None:
            OmegaConf.update(config, key, value, merge=False)
    return Job(command, resolve_config(config), folder)
