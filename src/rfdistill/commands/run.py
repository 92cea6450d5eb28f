"""`run`: the paper's method, with its baselines and our control.

The teacher is v = a·v_T. The student is fitted to v, and its output is then scaled too.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from rfdistill.data.batches import EvaluationPass, TrainingStream
from rfdistill.distill.flow_module import FlowModule
from rfdistill.flow.fields import CachedField, VelocityField, WeightedSum, mix_weights
from rfdistill.mixing.moments import RiskMoments
from rfdistill.mixing.quadratic import clip_xi
from rfdistill.models.network import Network
from rfdistill.results.details import CommandDetails, MixingDetails
from rfdistill.runs.finish import finish_run
from rfdistill.runs.job import Job
from rfdistill.runs.lifecycle import Run, launch_run
from rfdistill.runs.network_store import NetworkStore
from rfdistill.runs.outcome import Method, Outcome
from rfdistill.runs.teacher import load_or_train_teacher
from rfdistill.settings.checks import check_one_of
from rfdistill.settings.experiment import ExperimentSettings, MixingSettings, StudentSettings
from rfdistill.training.stage_trainer import Validation

log = logging.getLogger(__name__)

METHODS = ("teacher", "pd", "sd_clipped", "sd", "sd_time", "sd_student", "finetune", "rescaled")
_ALWAYS = ("teacher", "sd", "rescaled")


def main(job: Job, settings: ExperimentSettings) -> None:
    for name in settings.eval.methods or ():
        check_one_of("eval.methods", name, METHODS)
    launch_run(job, settings, _recipe)


def _recipe(run: Run) -> None:
    finish_run(run, partial(_distil, run))


def _distil(run: Run) -> Outcome:
    settings, draws, a = run.settings, run.streams, run.settings.scale
    base = load_or_train_teacher(run.inputs, settings.teacher, draws.training_stream("teacher"), run.networks)

    fixed = draws.training_stream("teacher", period=None if run.inputs.is_teacher_loaded else settings.teacher.steps)
    stream = fixed if settings.student.interpolants == "fixed" else draws.training_stream("student")
    students = _Students(base, a, settings.student, stream, run.networks)
    mixing = settings.mixing
    checks = draws.evaluation_pass("validation", max(2, mixing.points // 8), mixing.grid)
    student = students.distilled("student", 1.0, Validation(checks, mixing.checks, mixing.bins))

    v, pd = {"teacher": [a]}, {"student": [settings.student.scale]}
    fields = WeightedSum(v, {"teacher": base}), WeightedSum(pd, {"student": student})
    validation = draws.evaluation_pass("validation", mixing.points, mixing.grid)
    details = run.directory.run_stage("mixing", CommandDetails, partial(_measure, *fields, validation, mixing))
    assert details.mixing is not None and details.rescale is not None
    xi = _announced(details.mixing)

    methods = [
        Method(name="teacher", weights=v, xi=0.0),
        Method(name="pd", weights=pd, xi=1.0),
        Method(name="sd_clipped", weights=mix_weights(v, pd, clip_xi(xi)), xi=clip_xi(xi)),
        Method(name="sd", weights=mix_weights(v, pd, xi), xi=xi),
        Method(name="sd_time", weights=mix_weights(v, pd, details.mixing.xi_by_time)),
        Method(name="sd_student", weights={"sd_student": pd["student"]}, xi=xi),
        Method(name="finetune", weights={"finetune": [a]}),
        Method(name="rescaled", weights={"teacher": [details.rescale * a]}),
    ]
    wanted = (*_ALWAYS, *(settings.eval.methods or METHODS))
    if "sd_student" in wanted:
        students.distilled("sd_student", xi)
    if "finetune" in wanted:
        students.finetuned("finetune")
    return Outcome(methods=[method for method in methods if method.name in wanted], exported="sd", details=details)


@dataclass(frozen=True)
class _Students:
    """Networks that learn from the teacher `scale`·`base`, all by one recipe and on the same triples."""

    base: Network
    scale: float
    settings: StudentSettings
    stream: TrainingStream
    networks: NetworkStore

    def distilled(self, name: str, xi: float, validation: Validation | None = None) -> Network:
        """On the targets (1 − ξ)u + ξ·v."""
        return self.networks.load_or_train(name, self._module(xi), self.stream, validation)

    def finetuned(self, name: str) -> Network:
        """The scaled teacher, trained on u."""
        return self.networks.load_or_train(name, self._module(None), self.stream)

    def _module(self, xi: float | None) -> Callable[[], FlowModule]:
        def module() -> FlowModule:
            speed = self.networks.choose_precision(self.settings.steps * self.stream.batch_size)
            afresh = xi is not None and self.settings.init == "scratch"
            network = self.base.reinitialize((self.stream.key[0], "student")) if afresh else self.base.clone()
            return FlowModule(
                network.with_precision(speed),
                None if xi is None else self.base.with_precision(speed),
                self.scale,
                xi=xi or 0.0,
                student_scale=self.settings.scale,
                seed=self.stream.key,
                afresh=afresh,
                **self.settings.as_kwargs(),
            )

        return module


def _measure(
    teacher: VelocityField, pd: VelocityField, validation: EvaluationPass, settings: MixingSettings
) -> CommandDetails:
    """ξ̂, and the scalar c of `rescaled`."""
    v = CachedField(teacher)
    towards_pd, towards_zero = (RiskMoments(settings.bins, validation.draws) for _ in range(2))
    for batch in validation:
        towards_pd.observe(v, pd, batch)
        towards_zero.observe(v, WeightedSum({}, {}), batch)  # c·v is the mixture with 0, at ξ = 1 − c
    mixing = MixingDetails(**towards_pd.compute().record(), grid=settings.grid)
    return CommandDetails(mixing=mixing, rescale=1 - towards_zero.compute().overall.xi)


def _announced(mixing: MixingDetails) -> float:
    if mixing.has_direction:
        log.info("ξ̂ = %.3f ± %.3f on validation data", mixing.xi, mixing.xi_stderr or 0.0)
    else:
        log.warning("The student equals the teacher, so there is no direction to move in: keeping the teacher.")
    return mixing.xi
