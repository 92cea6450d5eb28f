"""The teacher's paths, from which `solver` and `paths` learn: where many of its steps take a student's noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from rfdistill.flow.conditions import Condition
from rfdistill.flow.fields import VelocityField
from rfdistill.flow.sampling import TEACHER_STEPS_FOR_EACH, Sampling, count_teacher_steps, interpolate_path

PATH_START = 0.2  # a later Gaussian start is a blur, which the student then learns to make up for


def build_many_step_sampling(student: Sampling, latest_start: float) -> Sampling:
    """Return the teacher's sampling that the `student` sampling is held against.

    It shares the student's Gaussian start, up to `latest_start`: what that alone changes would swamp the distance.
    """
    steps, start = count_teacher_steps(student.evaluations), min(student.start, latest_start)
    return Sampling(steps, "multistep", student.shift, student.guidance, start)


def with_one_call_a_step(sampling: Sampling) -> Sampling:
    """Return `sampling`, or multistep steps in its place if a step of it takes several calls."""
    return sampling if sampling.evaluations == sampling.nfe else sampling.with_sampler("multistep")


@dataclass(frozen=True)
class TeacherPaths:
    """Follows the flow of `teacher` in many steps, and reads off its points at the times of the `student` sampling.

    From pure noise, those are the steps of its owner's `original` sampling, if that has enough of them.
    """

    teacher: VelocityField
    student: Sampling
    latest_start: float = PATH_START
    original: Sampling | None = None

    @cached_property
    def sampling(self) -> Sampling:
        """How the teacher is sampled."""
        many_steps = build_many_step_sampling(replace(self.student, shift=1.0), self.latest_start)
        original = self.original
        if many_steps.start or original is None or original.evaluations != original.nfe:
            return many_steps
        return original if original.nfe >= TEACHER_STEPS_FOR_EACH * self.student.evaluations else many_steps

    @property
    def calls(self) -> int:
        """The network calls that one path costs."""
        return self.sampling.calls

    @torch.no_grad()
    def trace(self, noise: Tensor, labels: Condition) -> Tensor:
        """Return the points `[B, steps, ...]` to which the teacher takes `noise`, at the end of each student's step."""
        path = self.sampling.record_path(self.teacher, noise, labels)
        return interpolate_path(self.sampling.times, path, self.student.times[1:])
