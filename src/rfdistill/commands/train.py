"""`train`: the teacher alone."""

from rfdistill.runs.conclude import conclude
from rfdistill.runs.job import Job
from rfdistill.runs.opening import Run, start
from rfdistill.runs.outcome import Outcome, alone
from rfdistill.runs.teacher import obtain_teacher
from rfdistill.settings.experiment import Experiment


def main(job: Job, settings: Experiment) -> None:
    start(job, settings, _recipe)


def _recipe(run: Run) -> None:
    obtain_teacher(run.inputs, run.settings.teacher, run.streams.training_stream("teacher"), run.networks)
    conclude(run, lambda: Outcome(methods=[alone("teacher")], exported="teacher"))
