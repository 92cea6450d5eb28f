"""Each command's config, turned into a call of the workflow. Imports wait until the settings have passed."""

import logging
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from rfdistill.cli.convert import resolved, typed
from rfdistill.errors import require
from rfdistill.settings.commands import DashboardSettings, LinearSettings, ReportSettings, SampleSettings
from rfdistill.settings.experiment import Experiment
from rfdistill.workflow.job import Job

log = logging.getLogger(__name__)

_RESCORING = (
    *("cache", "data.root"),
    *("eval.nfe", "eval.samples", "eval.features", "eval.batch_size", "eval.inception_weights"),
)


def execute(command: str, config: DictConfig, job_name: str) -> None:
    """`job_name` is the job's folder within `out` in a sweep, and otherwise empty."""
    values = resolved(config)
    root = Path(str(values.get("out"))).expanduser()
    job = Job(command, values, root / job_name, root.resolve().name if job_name else None)
    handlers = {"evaluate": _evaluate, "sample": _sample, "report": _report, "linear": _linear, "dashboard": _dashboard}
    handlers.get(command, _experiment)(job)


def _experiment(job: Job) -> None:
    settings = typed(Experiment, job.config)
    from rfdistill.workflow.experiment import start

    start(job, settings)


def _evaluate(job: Job) -> None:
    from rfdistill.report.results import flatten, read_results
    from rfdistill.workflow.directory import CONFIG
    from rfdistill.workflow.experiment import evaluate

    changes = dict(job.config)
    folder = Path(str(changes.pop("run"))).expanduser()
    command = read_results(folder)["command"]
    require(command != "linear", f"{folder} is a linear study, which has no images to score: give another run.")
    config: Any = OmegaConf.load(folder / CONFIG)
    config.logger = changes.pop("logger")
    config.trainer.update(changes.pop("trainer"))  # today's hardware, not the run's
    for key, value in flatten(changes).items():
        require(key in _RESCORING, f"evaluate cannot change {key}, which is part of the run: start a new run for that.")
        if value is not None:
            OmegaConf.update(config, key, value, merge=False)
    values = resolved(config)
    evaluate(Job(command, values, folder), typed(Experiment, values))


def _sample(job: Job) -> None:
    settings = typed(SampleSettings, job.config)
    from rfdistill.workflow.sample import sample

    sample(settings, job.out)


def _report(job: Job) -> None:
    settings = typed(ReportSettings, job.config)
    from rfdistill.report.sweep import write_report

    for warning in write_report(Path(settings.runs).expanduser(), Path(settings.out or settings.runs).expanduser()):
        log.warning("%s", warning)


def _linear(job: Job) -> None:
    settings = typed(LinearSettings, job.config)
    from rfdistill.workflow.linear import run_study, study_class

    run_study(job, settings, typed(study_class(settings.study["name"]), settings.study))


def _dashboard(job: Job) -> None:
    settings = typed(DashboardSettings, job.config)
    from rfdistill.report.dashboard import save_workspace

    print(save_workspace(settings.entity, settings.project))
