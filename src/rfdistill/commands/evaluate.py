"""The `evaluate` command: score a finished run again with other settings, without training."""

from dataclasses import replace
from functools import partial

import torch

from rfdistill.errors import require
from rfdistill.improvement.budget import apply_reductions
from rfdistill.improvement.verdict import add_outcome
from rfdistill.models.teacher import LoadedModel
from rfdistill.results.files import read_results
from rfdistill.results.rows import METRIC
from rfdistill.runs.directory import read_identity
from rfdistill.runs.finish import OUTCOME_STAGE, Outcome, score_and_report
from rfdistill.runs.inputs import load_inputs
from rfdistill.runs.job import Job
from rfdistill.runs.lifecycle import reopen_run
from rfdistill.runtime.launch import launch
from rfdistill.settings.experiment import ExperimentSettings


def main(job: Job, settings: ExperimentSettings) -> None:
    """Run the `evaluate` command. `job` and `settings` are those of the finished run, with the user's changes."""
    launch(partial(_evaluate, job, settings), settings.trainer)


def _evaluate(job: Job, settings: ExperimentSettings, device: torch.device) -> None:
    """Reload a finished run's networks and data, score them with `settings`, and add the rows to its results."""
    results, vae = read_results(job.out), job.out / "model" / "vae"
    reduced = (results.improve and results.improve.reduced) or {}
    settings = apply_reductions(settings, {key: value for key, value in reduced.items() if key not in job.user_keys})
    if results.improve and results.improve.added_judge and "eval.features" not in job.user_keys:
        features = list(dict.fromkeys([results.headline.features, *(results.improve.judges or ())]))
        settings = replace(settings, eval=replace(settings.eval, features=features))
    # Load the run's copies of the teacher and autoencoder, which no longer depend on the user's files.
    function = settings.teacher.call if isinstance(settings.teacher.call, str) else None
    teacher = replace(settings.teacher, args=None, weights=None, call=function, vae=str(vae) if vae.is_dir() else None)
    if settings.network.get("_target_") and not teacher.path:
        teacher = replace(
            teacher, path=str(job.out / "teacher"), network=teacher.network or settings.network["_target_"]
        )
    model = LoadedModel.load(job.out / "teacher", teacher, device)
    manifest = {**(model.manifest or {}), "shape": results.protocol.data.shape}
    model = replace(model, manifest=manifest, shift=results.headline.shift)
    inputs = load_inputs(settings, device, model, checked=True, data_source=job.data_source, out=job.out)
    identity = read_identity(job.out)
    require(
        inputs.splits.to_record()["digest"] == identity["data (content)"],
        f"The data is no longer what {job.out} was made from: set data.root to the original images.",
    )
    with reopen_run(job, settings, inputs, identity, device) as run:
        outcome = run.directory.load_stage(OUTCOME_STAGE, Outcome)
        require(outcome, f"{job.out} has lost stages/{OUTCOME_STAGE}.json: restore it.")
        assert outcome is not None
        # More samples, or a metric, can settle an outcome. Other settings score something else than the export.
        scoring_keys = {key for key in job.user_keys if key.startswith("eval")} - {"eval.batch_size"}
        details = results.improve
        is_decided_again = (
            details and details.contrasts and (inputs.metric or details.features != METRIC)
        ) and scoring_keys <= {"eval.samples", "eval.metric"}
        score_and_report(run, outcome, results, after_scoring=partial(add_outcome, run) if is_decided_again else None)
