"""The `train` command: train and score the teacher alone."""

from rfdistill.results.methods import single_network_method
from rfdistill.runs.finish import Outcome, finish_run
from rfdistill.runs.job import Job
from rfdistill.runs.lifecycle import Run, launch_run
from rfdistill.runs.teacher import load_or_train_teacher
from rfdistill.settings.experiment import ExperimentSettings


def main(job: Job, settings: ExperimentSettings) -> None:
    """Run the `train` command in each of the job's processes."""
    launch_run(job, settings, _train_and_report)


def _train_and_report(run: Run) -> None:
    """Train the teacher, or load it if it exists, then score, export and report it."""
    load_or_train_teacher(run.inputs, run.settings.teacher, run.streams.training_stream("teacher"), run.networks)
    finish_run(run, lambda: Outcome(methods=[single_network_method("teacher")], exported="teacher"))
