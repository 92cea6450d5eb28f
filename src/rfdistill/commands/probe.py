"""`probe`: closed-form self-distillation of a frozen network's last layer."""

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
from rfdistill.runs.finish import finish_run
from rfdistill.runs.inputs import RunInputs
from rfdistill.runs.job import Job
from rfdistill.runs.lifecycle import Run, launch_run
from rfdistill.runs.outcome import Outcome
from rfdistill.runs.scoring import RISK_STAGE
from rfdistill.runs.teacher import load_or_train_teacher
from rfdistill.settings.experiment import ExperimentSettings, ProbeSettings
from rfdistill.tracking.tracker import Tracker

log = logging.getLogger(__name__)


class _Solution(ProbeFit):
    coefficients: list[list[float]]  # times the sign of the convention


def main(job: Job, settings: ExperimentSettings) -> None:
    launch_run(job, settings, _recipe, _check)


def _check(settings: ExperimentSettings, inputs: RunInputs) -> None:
    _head(inputs.teacher, inputs.encoded_splits.train.shape)


def _recipe(run: Run) -> None:
    finish_run(run, partial(_probe, run))


def _probe(run: Run) -> Outcome:
    settings, points = run.settings.probe, run.settings.mixing.points
    assert settings is not None
    teacher = load_or_train_teacher(
        run.inputs, run.settings.teacher, run.streams.training_stream("teacher"), run.networks
    )
    head = _head(teacher, run.streams.splits.train.shape)

    sizes = {"train": settings.images, "validation": points, "test": points}
    passes = {split: run.streams.evaluation_pass(split, count) for split, count in sizes.items()}
    fit = run.directory.run_stage("probe", _Solution, partial(_solve, teacher, head, passes, settings, run.tracker))
    coefficients = teacher.output_sign * torch.tensor(fit.coefficients)
    probed = run.networks.load_or_create("probe", lambda: head.with_coefficients(teacher, coefficients))

    moments = RiskMoments(draws=passes["test"].draws)
    for batch in passes["test"]:
        moments.observe(teacher, probed, batch)
    change = moments.compute()
    before, after = change.overall.R, change.overall.at(1)
    # These are the rows' risks too, so scoring need not repeat the pass.
    run.directory.run_stage(RISK_STAGE, dict[str, float], lambda: {"teacher": before, "probe": after})
    found = fit.model_dump(exclude={"coefficients"})
    details = ProbeDetails(**found, risk_change=after - before, risk_change_stderr=change.change_stderr)
    methods = [single_network_method("teacher"), single_network_method("probe", xi=fit.xi)]
    return Outcome(methods=methods, exported="probe", details=CommandDetails(probe=details))


def _head(teacher: Network, shape: tuple[int, ...]) -> LinearHead:
    if head := find_head(teacher, shape):
        return head
    raise UserError(
        "probe needs a network that ends in one linear layer or convolution, and this one does more to that "
        "layer's output (such as an activation, a skip connection or a division by the time): use rfdistill improve."
    )


def _solve(
    teacher: Network, head: LinearHead, passes: dict[str, EvaluationPass], settings: ProbeSettings, tracker: Tracker
) -> _Solution:
    log.info("Fitting the last layer, %s, on %d images", head.name, settings.images)
    train, validation, test = (collect_layer_statistics(teacher, head, batches) for batches in passes.values())
    path, points = RidgePath.from_statistics(train), []
    for lam in sorted({*settings.lams, *filter(None, [settings.lam])}):
        pair = path.coefficients(lam)
        held_out, tested = validation.quadratic(*pair), test.quadratic(*pair)
        xis = {"ridge": 0.0, "pd": 1.0, "sd": held_out.xi, "sd_gcv": path.gcv(lam).xi}
        points += [
            PathPoint(lam=lam, method=name, xi=xi, risk=tested.at(xi), validation_risk=held_out.at(xi))
            for name, xi in xis.items()
        ]
        tracker.log("over_lambda", lam, {name: tested.at(xi) for name, xi in xis.items()})
    candidates = filter_rows(points, method="sd" if settings.xi == "validation" else "sd_gcv")
    candidates = filter_rows(candidates, lam=settings.lam) if settings.lam else candidates
    chosen = min(candidates, key=lambda point: point.validation_risk)
    ridge, direction = path.coefficients(chosen.lam)
    return _Solution(
        lam=chosen.lam,
        xi=chosen.xi,
        xi_from=settings.xi,
        features=len(ridge),
        path=points,
        original_risk=test.risk(head.get_coefficients(teacher).double().cpu()),
        coefficients=(teacher.output_sign * (ridge + chosen.xi * direction)).tolist(),
    )
