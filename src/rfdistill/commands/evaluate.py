"""`evaluate`: more rows for a finished run, without training."""

from dataclasses import replace
from functools import partial

import torch

from rfdistill.errors import require
from rfdistill.models.teacher import LoadedModel
from rfdistill.results.files import RUN_MANIFEST, read_results
from rfdistill.runs.finish import score_and_report
from rfdistill.runs.inputs import load_inputs
from rfdistill.runs.job import Job
from rfdistill.runs.lifecycle import reopen_run
from rfdistill.runs.outcome import OUTCOME_STAGE, Outcome
from rfdistill.runtime.launch import launch
from rfdistill.settings.experiment import ExperimentSettings
from rfdistill.storage.formats import read_versioned


def main(job: Job, settings: ExperimentSettings) -> None:
    """`job` and `settings` are the run's own, with the user's changes."""
    launch(partial(_evaluate, job, settings), settings.trainer)


def _evaluate(job: Job, settings: ExperimentSettings, device: torch.device) -> None:
    results, vae = read_results(job.out), job.out / "model" / "vae"
    # The run's own copies, which no longer depend on the user's files.
    given = replace(settings.teacher, args=None, weights=None, call=None, vae=str(vae) if vae.is_dir() else None)
    model = LoadedModel.load(job.out / "teacher", given, device)
    recorded = {**(model.manifest or {}), "shape": results.protocol.data.shape}
    inputs = load_inputs(
        settings,
        device,
        replace(model, manifest=recorded, shift=results.headline.shift),
        checked=True,
        data_source=job.data_source,
    )
    identity = read_versioned(job.out / RUN_MANIFEST)["identity"]
    require(
        inputs.splits.to_record()["digest"] == identity["data (content)"],
        f"The data is no longer what {job.out} was made from: set data.root to the original images.",
    )
    with reopen_run(job, settings, inputs, identity, device) as run:
        outcome = run.directory.load_stage(OUTCOME_STAGE, Outcome)
        require(outcome, f"{job.out} has lost stages/{OUTCOME_STAGE}.json: restore it.")
        assert outcome is not None
        score_and_report(run, outcome, results)
