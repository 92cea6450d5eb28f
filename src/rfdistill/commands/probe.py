"""The `probe` command: self-distill a frozen network's last layer in closed form, by ridge regression."""

import logging
from functools import partial

import torch

from rfdistill.data.batches import EvaluationPass
from rfdistill.errors import UserError
from rfdistill.linear.layer import collect_layer_statistics
from rfdistill.linear.ridge import RidgePath
from rfdistill.mixing.moments import RiskMoments
from rfdistill.models.head import LinearHead, find_head
from rfdistill.models.network import Network
from rfdistill.results.details import CommandDetails, PathPoint, ProbeDetails, ProbeFit
from rfdistill.results.methods import single_network_method
from rfdistill.results.selection import filter_rows
from rfdistill.runs.finish import Outcome, finish_run
from rfdistill.runs.inputs import RunInputs
from rfdistill.runs.job import Job
from rfdistill.runs.lifecycle import Run, launch_run
from rfdistill.runs.scoring import RISK_STAGE
from rfdistill.runs.teacher import load_or_train_teacher
from rfdistill.settings.experiment import ExperimentSettings, ProbeSettings
from rfdistill.tracking.tracker import Tracker

log = logging.getLogger(__name__)


class _FittedLayer(ProbeFit):
    """The refitted last layer's coefficients, with the λ and ξ that were chosen and the risks along the ridge path."""

    coefficients: list[list[float]]  # multiplied by the teacher's `output_sign`


def main(job: Job, settings: ExperimentSettings) -> None:
    """Run the `probe` command in each of the job's processes."""
    launch_run(job, settings, _probe_and_report, _check_teacher)


def _check_teacher(settings: ExperimentSettings, inputs: RunInputs) -> None:
    """Raise `UserError`, before anything is trained, if the teacher does not end in a linear layer."""
    _require_linear_head(inputs.teacher, inputs.encoded_splits.train.shape)


def _probe_and_report(run: Run) -> None:
    """Refit the teacher's last layer, then score, export and report the result."""
    finish_run(run, partial(_probe_teacher, run))


def _probe_teacher(run: Run) -> Outcome:
    """Refit the teacher's last layer, measure the change in test risk, and return the methods to score."""
    settings, points = run.settings.probe, run.settings.mixing.points
    assert settings is not None
    teacher = load_or_train_teacher(
        run.inputs, run.settings.teacher, run.streams.training_stream("teacher"), run.networks
    )
    head = _require_linear_head(teacher, run.streams.splits.train.shape)

    sizes = {"train": settings.images, "validation": points, "test": points}
    passes = {split: run.streams.evaluation_pass(split, count) for split, count in sizes.items()}
    fit = run.directory.run_stage(
        "probe", _FittedLayer, partial(_fit_last_layer, teacher, head, passes, settings, run.tracker)
    )
    coefficients = teacher.output_sign * torch.tensor(fit.coefficients)
    probed = run.networks.load_or_create("probe", lambda: head.with_coefficients(teacher, coefficients))

    moments = RiskMoments(draws=passes["test"].draws)
    for batch in passes["test"]:
        moments.observe(teacher, probed, batch)
    change = moments.compute()
    before, after = change.overall.R, change.overall.at(1)
    # These are the rows' risks too, so scoring need not repeat the pass.
    run.directory.run_stage(RISK_STAGE, dict[str, float], lambda: {"teacher": before, "probe": after})
    fit_fields = fit.model_dump(exclude={"coefficients"})
    details = ProbeDetails(**fit_fields, risk_change=after - before, risk_change_stderr=change.change_stderr)
    methods = [single_network_method("teacher"), single_network_method("probe", xi=fit.xi)]
    return Outcome(methods=methods, exported="probe", details=CommandDetails(probe=details))


def _require_linear_head(teacher: Network, shape: tuple[int, ...]) -> LinearHead:
    """Return the teacher's final linear layer or convolution, or raise `UserError` if it does not end in one."""
    if head := find_head(teacher, shape):
        return head
    raise UserError(
        "probe needs a network that ends in one linear layer or convolution, and this one does more to that "
        "layer's output (such as an activation, a skip connection or a division by the time): use rfdistill improve."
    )


def _fit_last_layer(
    teacher: Network, head: LinearHead, passes: dict[str, EvaluationPass], settings: ProbeSettings, tracker: Tracker
) -> _FittedLayer:
    """Fit the last layer by self-distilled ridge regression for each λ, and return the fit of least validation risk.

    `passes` holds the training, validation and test interpolants, in that order.
    """
    log.info("Fitting the last layer, %s, on %d images", head.name, settings.images)
    train, validation, test = (collect_layer_statistics(teacher, head, batches) for batches in passes.values())
    path, points = RidgePath.from_statistics(train), []
    for lam in sorted({*settings.lams, *filter(None, [settings.lam])}):
        pair = path.coefficients(lam)
        validation_risk, test_risk = validation.quadratic(*pair), test.quadratic(*pair)
        xis = {"ridge": 0.0, "pd": 1.0, "sd": validation_risk.xi, "sd_gcv": path.gcv(lam).xi}
        points += [
            PathPoint(lam=lam, method=name, xi=xi, risk=test_risk.at(xi), validation_risk=validation_risk.at(xi))
            for name, xi in xis.items()
        ]
        tracker.log("over_lambda", lam, {name: test_risk.at(xi) for name, xi in xis.items()})
    candidates = filter_rows(points, method="sd" if settings.xi == "validation" else "sd_gcv")
    candidates = filter_rows(candidates, lam=settings.lam) if settings.lam else candidates
    best = min(candidates, key=lambda point: point.validation_risk)
    ridge, direction = path.coefficients(best.lam)
    return _FittedLayer(
        lam=best.lam,
        xi=best.xi,
        xi_from=settings.xi,
        features=len(ridge),
        path=points,
        original_risk=test.risk(head.get_coefficients(teacher).double().cpu()),
        coefficients=(teacher.output_sign * (ridge + best.xi * direction)).tolist(),
    )
