"""The commands that fill a run directory from images: `run`, `train`, `improve`, `probe` and `evaluate`."""

import logging
from collections.abc import Callable
from dataclasses import asdict
from functools import partial

import torch

from rfdistill.errors import require
from rfdistill.models import folders
from rfdistill.report import terminal
from rfdistill.report.results import RUN_MANIFEST, read_results
from rfdistill.runtime import ranks
from rfdistill.runtime.launch import launch
from rfdistill.settings.experiment import Experiment
from rfdistill.storage.formats import read_versioned
from rfdistill.workflow import directory, distil, session
from rfdistill.workflow.conclude import conclude
from rfdistill.workflow.improve.directions import check_directions
from rfdistill.workflow.improve.stages import improve
from rfdistill.workflow.inputs import Inputs, load_inputs
from rfdistill.workflow.job import Job
from rfdistill.workflow.outcome import Outcome
from rfdistill.workflow.probe import check_probeable, probe
from rfdistill.workflow.session import Session

log = logging.getLogger(__name__)

_STAGES: dict[str, Callable[[Session], Outcome]] = {
    "run": distil.distil,
    "train": distil.train,
    "improve": improve,
    "probe": probe,
}
_CHECKS: dict[str, Callable[[Experiment, Inputs], None]] = {"improve": check_directions, "probe": check_probeable}


def start(job: Job, settings: Experiment) -> None:
    """Start the run in `job.out`, or continue it."""
    distil.check_methods(settings)
    require(
        job.command == "run" or settings.scale == 1,
        f"{job.command} works on the unscaled teacher: leave scale unset, or use rfdistill run.",
    )
    launch(partial(_start, job, settings), settings.trainer)


def _start(job: Job, settings: Experiment, device: torch.device) -> None:
    inputs = load_inputs(settings, device)
    if check := _CHECKS.get(job.command):
        check(settings, inputs)
    with session.opened(job, settings, inputs, device) as current:
        if current is None:
            log.info("%s holds this run, finished, and is left as it is. Set another out to repeat it.", job.out)
            ranks.first(lambda: terminal.show(read_results(job.out), job.out))
        else:
            record = current.directory.stage("outcome", lambda: asdict(_STAGES[job.command](current)))
            conclude(current, Outcome.from_record(record))


def evaluate(job: Job, settings: Experiment) -> None:
    """Add rows to the finished run in `job.out`."""
    launch(partial(_evaluate, job, settings), settings.trainer)


def _evaluate(job: Job, settings: Experiment, device: torch.device) -> None:
    inputs = load_inputs(settings, device, folders.load(job.out / "teacher"))
    identity = read_versioned(job.out / RUN_MANIFEST)["identity"]
    require(
        inputs.splits.record()["digest"] == identity["data (content)"],
        f"The data is no longer what {job.out} was made from: set data.root to the original images.",
    )
    with directory.opened(job, identity) as run, job.tracked(settings.logger, run.id) as tracker:
        outcome = Outcome.from_record(run.recall("outcome"))
        conclude(Session(job.command, settings, inputs, run, tracker, device), outcome, read_results(job.out))
