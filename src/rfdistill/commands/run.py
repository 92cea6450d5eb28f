"""The `run` command: the paper's self-distillation, compared with its baselines and our rescaled teacher."""

import logging
from dataclasses import replace
from functools import partial

from rfdistill.data.batches import TrainingStream
from rfdistill.distill.methods import METHODS, build_methods
from rfdistill.distill.student import StudentFactory
from rfdistill.distill.validation import estimate_xi, log_xi, monitor_xi
from rfdistill.models.lora import add_adapter, add_requested_adapter
from rfdistill.models.network import Network
from rfdistill.models.trainability import check_trainable
from rfdistill.results.details import CommandDetails
from rfdistill.runs.finish import Outcome, finish_run
from rfdistill.runs.inputs import RunInputs
from rfdistill.runs.job import Job
from rfdistill.runs.lifecycle import Run, launch_run
from rfdistill.runs.memory import TrialStep, compute_plain_loss, fit_to_device
from rfdistill.runs.teacher import load_or_train_teacher
from rfdistill.runtime import ranks
from rfdistill.settings.checks import check_one_of
from rfdistill.settings.experiment import ExperimentSettings, StudentSettings
from rfdistill.training.sensitivity import measure_sensitivity

log = logging.getLogger(__name__)

# The share by which a first step at the default rate changes the velocity. An adapter's later steps go further than
# its first, in which one of its two factors is still 0.
_FIRST_STEP_CHANGE, _FIRST_STEP_CHANGE_OF_ADAPTER = 0.1, 0.03


def main(job: Job, settings: ExperimentSettings) -> None:
    """Run the `run` command in each of the job's processes."""
    for name in settings.eval.methods or ():
        check_one_of("eval.methods", name, METHODS)
    launch_run(job, settings, _distill_and_report, _check_inputs)


def _check_inputs(settings: ExperimentSettings, inputs: RunInputs) -> RunInputs:
    """Raise `UserError` if no student can be trained from the teacher. Return the inputs with what fits the device."""
    check_trainable(add_requested_adapter(inputs.teacher, settings.student.lora, "student.lora"), inputs.point_shape)
    loss = partial(compute_plain_loss, inputs.point_shape)
    optimizers = {settings.student.optimizer, *([] if inputs.is_teacher_loaded else [settings.teacher.optimizer])}
    steps = [TrialStep(loss, optimizer, settings.trainer.batch_size) for optimizer in sorted(optimizers)]
    return fit_to_device(settings, inputs, settings.student.lora, steps)


def _distill_and_report(run: Run) -> None:
    """Self-distill the teacher, then score, export and report the compared methods."""
    finish_run(run, partial(_self_distill, run))


def _resolve_student(run: Run, base: Network, stream: TrainingStream) -> StudentSettings:
    """Return the student's settings. An unset learning rate is measured on the teacher `base`, once for the run."""
    student = run.settings.student
    if student.lr is not None:
        return student

    def measure_lr() -> float:
        network, batch = add_adapter(base, student.lora, stream.key), stream.batch(0).to(base.device)
        parts = run.settings.trainer.accumulate * ranks.get_world_size()
        change = _FIRST_STEP_CHANGE_OF_ADAPTER if student.lora else _FIRST_STEP_CHANGE
        return float(f"{change / measure_sensitivity(network, batch, student.optimizer, parts):.2g}")

    lr = run.directory.run_stage("student_lr", float, lambda: ranks.run_on_rank_zero(measure_lr))
    log.info("Measured how far a step moves this network: student.lr=%g", lr)
    return replace(student, lr=lr)


def _self_distill(run: Run) -> Outcome:
    """Follow the paper's Algorithm 1, and return the methods to score. A restart skips the stages that are done."""
    settings, streams, networks, mixing = run.settings, run.streams, run.networks, run.settings.mixing

    # Steps 1 and 2: the teacher.
    base = load_or_train_teacher(run.inputs, settings.teacher, streams.training_stream("teacher"), networks)

    # Step 3: the pure-distilled student, by default on the very interpolants that the teacher saw.
    if settings.student.interpolants == "fixed":
        period = None if run.inputs.is_teacher_loaded else settings.teacher.steps
        stream = streams.training_stream("teacher", period=period)
    else:
        stream = streams.training_stream("student")
    students = StudentFactory(base, settings.scale, _resolve_student(run, base, stream), stream.key)
    precision = partial(networks.choose_precision, settings.student.steps * stream.batch_size)
    short_pass = streams.evaluation_pass("validation", max(2, mixing.points // 8), mixing.grid)
    monitoring = monitor_xi("student", short_pass, mixing, run.tracker)
    networks.load_or_train("student", lambda: students.build_distilled(1.0, precision()), stream, monitoring)
    del monitoring  # its callback holds the student's module

    # Step 4: ξ̂, on validation data.
    full_pass = streams.evaluation_pass("validation", mixing.points, mixing.grid)
    details = run.directory.run_stage(
        "mixing",
        CommandDetails,
        lambda: estimate_xi(students.pair_with_teacher(networks.load("student")), full_pass, mixing, networks.trainer),
    )
    assert details.mixing is not None and details.rescale is not None
    log_xi(details.mixing)

    # Step 5: the mixture, and the single networks that it is compared with.
    methods = build_methods(
        settings.scale, settings.student.scale, details.mixing, details.rescale, settings.eval.methods
    )
    names, xi = {method.name for method in methods}, details.mixing.xi
    if "sd_student" in names:
        networks.load_or_train("sd_student", lambda: students.build_distilled(xi, precision()), stream)
    if "finetune" in names:
        networks.load_or_train("finetune", lambda: students.build_finetuned(precision()), stream)
    return Outcome(methods=methods, exported="sd", details=details)
