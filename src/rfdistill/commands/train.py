"""`train`: the teacher alone."""

from rfdistill.results.methods import single_network_method
from rfdistill.runs.finish import finish_run
from rfdistill.runs.job import Job
from rfdistill.runs.lifecycle import Run, launch_run
from rfdistill.runs.outcome import Outcome
from rfdistill.runs.teacher import load_or_train_teacher
from rfdistill.settings.experiment import ExperimentSettings


def main(job: Job, settings: ExperimentSettings) -> None:
    launch_run(job, settings, _recipe)


def _recipe(run: Run) -> None:
    load_or_train_teacher(run.inputs, run.settings.teacher, run.streams.training_stream("teacher"), run.networks)
    finish_run(run, lambda: Outcome(methods=[single_network_method("teacher")], exported="teacher"))
