"""`run` and `train`: the paper's method, with its baselines and our control."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from rfdistill.data.batches import TrainingStream
from rfdistill.flow.fields import Combination, Field, Remembered, Weights, mix
from rfdistill.mixing.moments import RiskMoments
from rfdistill.mixing.quadratic import clipped
from rfdistill.models.unet import UNetField
from rfdistill.runtime.hardware import EXACT, Speed
from rfdistill.settings.checks import one_of
from rfdistill.settings.experiment import Experiment
from rfdistill.training.fitting import Validation
from rfdistill.training.regression import Regression, Target
from rfdistill.training.xi_callback import XiCallback
from rfdistill.workflow.outcome import TEACHER, Method, Outcome
from rfdistill.workflow.session import Session
from rfdistill.workflow.teacher import obtain_teacher

log = logging.getLogger(__name__)


@dataclass
class Distillation:
    """The teacher v = a·v_T, and the student fitted to v whose output is then scaled too."""

    session: Session
    base: UNetField

    @property
    def teacher(self) -> Weights:
        return {"teacher": [self.session.settings.scale]}

    @property
    def pd(self) -> Weights:
        return {"student": [self.session.settings.student.scale]}

    @cached_property
    def fit(self) -> dict[str, Any]:
        """The `mixing` record and the scalar c of `rescaled`, both from validation data."""
        student = self.adapt("student", xi=1.0, watched=True)
        fit = self.session.directory.stage("mixing", lambda: self._measure(student))
        mixing = fit["mixing"]
        if mixing["has_direction"]:
            log.info("ξ̂ = %.3f ± %.3f on validation data", mixing["xi"], mixing["xi_stderr"] or 0.0)
        else:
            log.warning("The student equals the teacher, so there is no direction to move in: keeping the teacher.")
        return fit

    @property
    def xi(self) -> float:
        return self.fit["mixing"]["xi"]

    def mixture(self, name: str, xi: float) -> Method:
        return Method(name, mix(self.teacher, self.pd, xi), xi)

    def adapt(self, name: str, xi: float | None, watched: bool = False) -> UNetField:
        """A student on the targets (1 − ξ)u + ξ·v; with no ξ, the scaled teacher trained on u.

        If it is `watched`, the ξ̂ of its mixture with the teacher is logged as it trains.
        """

        def train() -> UNetField:
            stream = self._stream()
            module = self._regression(stream, xi)
            checkpoint = self.session.directory.checkpoint(name)
            validation = self._watch(module) if watched else None
            return self.session.fitter.fit(name, module, stream, checkpoint, validation=validation)

        return self.session.network(name, train)

    def _regression(self, stream: TrainingStream, xi: float | None) -> Regression:
        settings, start = self.session.settings, self.base
        speed = self.session.speed(settings.student.steps * stream.batch_size)
        if xi is None:
            return Regression(start.at(speed), Target(), settings.student, stream.key, settings.scale)
        if settings.student.init == "scratch":
            start = start.reinitialised((settings.seed, "student"))
        return Regression(start.at(speed), Target(self._v(speed), xi), settings.student, stream.key)

    def _watch(self, module: Regression) -> Validation:
        mixing = self.session.settings.mixing
        batches = self.session.interpolants("validation", max(2, mixing.points // 8), mixing.grid)
        pd = Combination(self.pd, {"student": module.average.at(EXACT)})
        callback = XiCallback(self._v(EXACT), pd, mixing.bins, batches.draws, self.session.tracker)
        return Validation(batches, mixing.checks, callback)

    def _v(self, speed: Speed) -> Field:
        return Combination(self.teacher, {"teacher": self.base.at(speed)})

    def _stream(self) -> TrainingStream:
        settings = self.session.settings
        if settings.student.interpolants == "fresh":
            return self.session.stream("student")
        return self.session.stream("teacher", period=None if self.session.inputs.loaded else settings.teacher.steps)

    def _measure(self, student: UNetField) -> dict[str, Any]:
        settings = self.session.settings.mixing
        validation = self.session.interpolants("validation", settings.points, settings.grid)
        v, pd = Remembered(self._v(EXACT)), Combination(self.pd, {"student": student})
        towards_pd, towards_zero = (RiskMoments(settings.bins, validation.draws) for _ in range(2))
        for batch in validation:
            towards_pd.observe(v, pd, batch)
            towards_zero.observe(v, Combination({}, {}), batch)  # c·v is the mixture with 0, at ξ = 1 − c
        mixing = {**towards_pd.result().record(), "grid": settings.grid}
        return {"mixing": mixing, "rescale": 1 - towards_zero.result().overall.xi}


def _sd_student(d: Distillation) -> Method:
    d.adapt("sd_student", d.xi)
    return Method("sd_student", {"sd_student": d.pd["student"]}, d.xi)


def _finetune(d: Distillation) -> Method:
    d.adapt("finetune", None)
    return Method("finetune", {"finetune": d.teacher["teacher"]})


METHODS: dict[str, Callable[[Distillation], Method]] = {
    "teacher": lambda d: Method("teacher", d.teacher, 0.0),
    "pd": lambda d: Method("pd", d.pd, 1.0),
    "sd_clipped": lambda d: d.mixture("sd_clipped", clipped(d.xi)),
    "sd": lambda d: d.mixture("sd", d.xi),
    "sd_time": lambda d: Method("sd_time", mix(d.teacher, d.pd, d.fit["mixing"]["xi_by_time"])),
    "sd_student": _sd_student,
    "finetune": _finetune,
    "rescaled": lambda d: Method("rescaled", {"teacher": [d.fit["rescale"] * d.session.settings.scale]}),
}
_ALWAYS = ("teacher", "sd", "rescaled")


def check_methods(settings: Experiment) -> None:
    for name in settings.eval.methods or ():
        one_of("eval.methods", name, METHODS)


def distil(session: Session) -> Outcome:
    distillation = Distillation(session, obtain_teacher(session))
    details = distillation.fit
    wanted = (*_ALWAYS, *(session.settings.eval.methods or METHODS))
    return Outcome([make(distillation) for name, make in METHODS.items() if name in wanted], "sd", details)


def train(session: Session) -> Outcome:
    obtain_teacher(session)
    return Outcome([TEACHER], "teacher")
