"""Turning a composed config into checked settings, and calling the command with them.

A command's module is imported only after the checks, so that a mistyped setting does not wait for torch.
"""

import gc
import logging
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from omegaconf import DictConfig, OmegaConf

from rfdistill.cli.trusted_code import is_trusted, mark_trusted
from rfdistill.compat.upgrade import upgrade_job
from rfdistill.compat.v4_commands import restore_earlier_defaults
from rfdistill.config.convert import as_user_errors, resolve_config, to_settings
from rfdistill.config.limits import check_interpolations
from rfdistill.config.stored import read_run_config, recall_teachers_data, settle_condition_order
from rfdistill.config.unused import refuse_unused_settings
from rfdistill.errors import require
from rfdistill.results.selection import flatten_config
from rfdistill.runs.job import Job
from rfdistill.settings.commands import DashboardSettings, LinearSettings, ReportSettings, SampleSettings, ScoreSettings
from rfdistill.settings.experiment import ExperimentSettings, names_code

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


def execute_command(command: str, config: DictConfig, typed_keys: Sequence[str], job_name: str) -> None:
    """Check a composed config, convert it to typed settings, and call the `main` of `command` with them.

    `typed_keys` are the keys that the user typed. `job_name` is the job's folder within `out` in a sweep, else empty.
    """
    values, settings_class = resolve_config(config, typed_keys), _SETTINGS_CLASSES.get(command, ExperimentSettings)
    out = Path(str(values.get("out"))).expanduser()
    sweep = out.resolve().name if job_name else None
    job = Job(command, values, out / job_name, sweep=sweep, typed_keys=tuple(typed_keys))
    if command == "evaluate":
        job = replace(_load_job_to_evaluate(values), typed_keys=job.typed_keys)
    elif settings_class is ExperimentSettings:
        with as_user_errors():
            restore_earlier_defaults(job)
            recall_teachers_data(values, typed_keys)
            settle_condition_order(values, job.out)
    upgraded = upgrade_job(job, command) if settings_class is ExperimentSettings else None
    job = upgraded or job
    settings: Any = to_settings(settings_class, job.config)
    if not upgraded:  # the command that began an old run has to go on working, unused settings and all
        refuse_unused_settings(command, typed_keys, job.config)
    if settings_class is ExperimentSettings:
        for _, code in _list_named_code(job.config):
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
    for key, code in _list_named_code(config):
        require(
            overrides.get(key) or is_trusted(code),
            f"{folder} was made from the code {code}, which you have not named on this machine: if you trust it, "
            f"add {key}={f'[{code}]' if key == 'eval.features' else code}",
        )
    for key, value in overrides.items():
        require(
            key in _EVALUATE_KEYS or key in dict(_list_named_code(config)),
            f"evaluate cannot change {key}, which is part of the run: start a new run for that.",
        )
        if value is not None:
            OmegaConf.update(config, key, value, merge=False)
    return Job(command, resolve_config(config), folder)


def _list_named_code(config: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return the dotted key and the value of each setting that names code to import."""
    teacher, features = config["teacher"], config["eval"].get("features") or ()
    named = [(f"teacher.{key}", code) for key in ("network", "call") if isinstance(code := teacher.get(key), str)]
    named += [("eval.metric", metric)] if (metric := config["eval"].get("metric")) else []
    for section, given in (("data.dataset", config["data"].get("dataset")), ("network", config.get("network"))):
        plain = OmegaConf.to_container(given) if isinstance(given, DictConfig) else given
        named += [
            (key.replace("network._target_", "teacher.network"), code) for key, code in _iter_targets(plain, section)
        ]
    return named + [("eval.features", name) for name in features if names_code(name)]


def _iter_targets(value: Any, key: str) -> Iterator[tuple[str, str]]:
    """Yield the dotted key and the value of each `_target_` in the setting `key`."""
    if key.endswith("._target_"):
        yield key, str(value)
    for name, item in value.items() if isinstance(value, dict) else enumerate(value if isinstance(value, list) else ()):
        yield from _iter_targets(item, f"{key}.{name}")
