"""From a command's config to its typed settings and its recipe, whose imports wait until the settings have passed."""

from importlib import import_module
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from rfdistill.cli.convert import resolved, typed
from rfdistill.cli.named import note_named, was_named
from rfdistill.errors import require
from rfdistill.results.selection import flatten
from rfdistill.runs.job import Job
from rfdistill.settings.commands import DashboardSettings, LinearSettings, ReportSettings, SampleSettings
from rfdistill.settings.experiment import Experiment

_SETTINGS: dict[str, type] = {
    "sample": SampleSettings,
    "report": ReportSettings,
    "linear": LinearSettings,
    "dashboard": DashboardSettings,
}
_RESCORING = (
    *("cache", "data.root", "teacher.network", "eval.sampler", "eval.shift", "eval.guidance"),
    *("eval.nfe", "eval.samples", "eval.features", "eval.batch_size", "eval.inception_weights"),
)


def execute(command: str, config: DictConfig, job_name: str) -> None:
    """`job_name` is the job's folder within `out` in a sweep, and otherwise empty."""
    values = resolved(config)
    root = Path(str(values.get("out"))).expanduser()
    job = Job(command, values, root / job_name, root.resolve().name if job_name else None)
    if command == "evaluate":
        job = _stored_job(values)
    settings: Any = typed(_SETTINGS.get(command, Experiment), job.config)
    if isinstance(settings, Experiment) and settings.teacher.network:
        note_named(settings.teacher.network)
    recipe = import_module(f"rfdistill.commands.{command}")
    if command == "linear":  # each study has settings of its own
        recipe.main(job, settings, typed(recipe.study_class(settings.study["name"]), settings.study))
    else:
        recipe.main(job, settings)


def _stored_job(changes: dict[str, Any]) -> Job:
    from rfdistill.results.files import command_of
    from rfdistill.runs.directory import CONFIG

    folder = Path(str(changes.pop("run"))).expanduser()
    command = command_of(folder)
    require(command != "linear", f"{folder} is a linear study, which has no images to score: give another run.")
    config: Any = OmegaConf.load(folder / CONFIG)
    config.logger = changes.pop("logger")
    config.trainer.update(changes.pop("trainer"))  # today's hardware, not the run's
    named, stored = changes["teacher"]["network"], config.teacher.get("network")
    require(
        named or not stored or was_named(str(stored)),
        f"{folder} was made from the code {stored}, which you have not named on this machine: if you trust it, "
        f"add teacher.network={stored}.",
    )
    for key, value in flatten(changes).items():
        require(key in _RESCORING, f"evaluate cannot change {key}, which is part of the run: start a new run for that.")
        if value is not None:
            OmegaConf.update(config, key, value, merge=False)
    return Job(command, resolved(config), folder)
