"""The teacher's paths, from which `solver` and `paths` learn: where many of its steps take a student's noise."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from rfdistill.flow.conditions import Condition
from rfdistill.flow.fields import GuidedField, VelocityField
from rfdistill.flow.samplers import SAMPLERS
from rfdistill.flow.sampling import Sampling

PATH_START = 0.2  # a later Gaussian start is a blur, which the student then learns to make up for
_MIN_STEPS = 12


def build_many_step_sampling(student: Sampling, latest_start: float) -> Sampling:
    """Return the teacher's sampling that the `student` sampling is held against.

    It shares the student's Gaussian start, up to `latest_start`: what that alone changes would swamp the distance.
    """
    steps, start = max(_MIN_STEPS, 3 * student.evaluations), min(student.start, latest_start)
    return Sampling(steps, "multistep", student.shift, student.guidance, start)


def with_one_call_a_step(sampling: Sampling) -> Sampling:
    """Return `sampling`, or multistep steps in its place if a step of it takes several calls."""
    return sampling if sampling.evaluations == sampling.nfe else sampling.with_sampler("multistep")


@dataclass(frozen=True)
class TeacherPaths:
    """Follows the flow of `teacher` in multistep steps that pass through each time of the `student` sampling's grid."""

    teacher: VelocityField
    student: Sampling
    latest_start: float = PATH_START

    @cached_property
    def _sampling(self) -> Sampling:
        """The teacher's own sampling, which gives its start and about how many steps it takes."""
        return build_many_step_sampling(self.student, self.latest_start)

    @cached_property
    def _times(self) -> list[float]:
        """The teacher's grid: the student's, with each step divided."""
        ends = [self._sampling.start, *self.student.times[1:]]
        step = (1 - ends[0]) / self._sampling.nfe
        times = ends[:1]
        for first, last in pairwise(ends):
            parts = max(2, math.floor((last - first) / step + 0.5))
            times += [first + (last - first) * part / parts for part in range(1, parts)] + [last]
        return times

    @property
    def calls(self) -> int:
        """The network calls that one path costs."""
        return (len(self._times) - 1) * self.student.calls // self.student.evaluations

    @torch.no_grad()
    def trace(self, noise: Tensor, labels: Condition) -> list[Tensor]:
        """Return the points to which the teacher takes `noise` `[B, ...]`, at the end of each step of the student."""
        guided, points = GuidedField(self.teacher, self.student.guidance), {}

        def velocity(x: Tensor, t: float) -> Tensor:
            """Note the point at `t`, and return the teacher's velocity there."""
            points[t] = x
            return guided(x, x.new_full((len(x),), t), labels, t)

        first = self._sampling.apply_start(self.teacher, noise, labels)
        points[1.0] = SAMPLERS["multistep"].integrate(velocity, first, self._times)
        return [points[t] for t in self.student.times[1:]]
