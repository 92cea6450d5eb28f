"""`probe`: closed-form self-distillation of a frozen U-Net's last layer."""

import logging
from typing import Any

import torch

from rfdistill.errors import require
from rfdistill.linear.layer import layer_coefficients, layer_statistics, with_layer
from rfdistill.linear.ridge import RidgePath
from rfdistill.mixing.moments import RiskMoments
from rfdistill.models.unet import UNetField
from rfdistill.report.results import where
from rfdistill.settings.experiment import Experiment, ProbeSettings
from rfdistill.workflow.inputs import Inputs
from rfdistill.workflow.outcome import TEACHER, Method, Outcome
from rfdistill.workflow.scoring import RISKS
from rfdistill.workflow.session import Session
from rfdistill.workflow.teacher import obtain_teacher

log = logging.getLogger(__name__)


def check_probeable(settings: Experiment, inputs: Inputs) -> None:
    require(
        inputs.teacher.has_linear_head,
        "This U-Net's output is not its last convolution alone (it has skip blocks or Fourier time), "
        "so that layer is no ridge model: use rfdistill improve.",
    )


def probe(session: Session) -> Outcome:
    settings = session.settings.probe
    assert settings is not None
    teacher = obtain_teacher(session)
    record = session.directory.stage("probe", lambda: _solve(session, settings, teacher))
    coefficients = torch.tensor(record.pop("coefficients"))
    probed = session.network("probe", lambda: with_layer(teacher, coefficients))

    test = session.interpolants("test", session.settings.mixing.points)
    moments = RiskMoments(draws=test.draws)
    for batch in test:
        moments.observe(teacher, probed, batch)
    change = moments.result()
    # These are the rows' risks too, so scoring need not repeat the pass.
    session.directory.keep(RISKS, {"teacher": change.overall.R, "probe": change.overall.at(1)})
    record |= {"risk_change": change.overall.at(1) - change.overall.R, "risk_change_stderr": change.change_stderr}
    return Outcome([TEACHER, Method("probe", {"probe": [1.0]}, record["xi"])], "probe", {"probe": record})


def _solve(session: Session, settings: ProbeSettings, teacher: UNetField) -> dict[str, Any]:
    log.info("Fitting the last layer on %d images", settings.images)
    points = session.settings.mixing.points
    train, validation, test = (
        layer_statistics(teacher, session.interpolants(split, count))
        for split, count in (("train", settings.images), ("validation", points), ("test", points))
    )
    path, rows = RidgePath.from_statistics(train), []
    for lam in sorted({*settings.lams, *filter(None, [settings.lam])}):
        pair = path.coefficients(lam)
        held_out, tested = validation.quadratic(*pair), test.quadratic(*pair)
        xis = {"ridge": 0.0, "pd": 1.0, "sd": held_out.xi, "sd_gcv": path.gcv(lam).xi}
        rows += [
            {"lam": lam, "method": name, "xi": xi, "risk": tested.at(xi), "validation_risk": held_out.at(xi)}
            for name, xi in xis.items()
        ]
        session.tracker.log("over_lambda", lam, {name: tested.at(xi) for name, xi in xis.items()})
    candidates = where(rows, method="sd" if settings.xi == "validation" else "sd_gcv")
    candidates = where(candidates, lam=settings.lam) if settings.lam else candidates
    chosen = min(candidates, key=lambda row: row["validation_risk"])
    ridge, direction = path.coefficients(chosen["lam"])
    return {
        "lam": chosen["lam"],
        "xi": chosen["xi"],
        "xi_from": settings.xi,
        "features": len(ridge),
        "path": rows,
        "original_risk": test.risk(layer_coefficients(teacher)),
        "coefficients": (ridge + chosen["xi"] * direction).tolist(),
    }
