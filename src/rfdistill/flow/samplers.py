"""ODE solvers that integrate dx/dt = v(x, t) over a grid of times from 0 to 1, and return the final x."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

Velocity = Callable[[Tensor, float], Tensor]  # (x, one time for the whole batch) → dx/dt

TOLERANCE = 1e-5  # of dopri5, absolute and relative: what torchcfm and others sample with


@dataclass(frozen=True)
class Sampler:
    """An ODE solver, and how often it `calls` the field in each step (None if it picks its steps adaptively).

    `calls_at_step_end` says that each step's last call is at its end, and so the very last one at t = 1.
    """

    integrate: Callable[[Velocity, Tensor, Sequence[float]], Tensor]
    calls: int | None
    calls_at_step_end: bool = False


def _integrate_euler(v: Velocity, x: Tensor, times: Sequence[float]) -> Tensor:
    for t, end in pairwise(times):
        x = x + (end - t) * v(x, t)
    return x


def _integrate_heun(v: Velocity, x: Tensor, times: Sequence[float]) -> Tensor:
    """Integrate with Heun's method, which averages the velocities at both ends of each step."""
    for t, end in pairwise(times):
        slope = v(x, t)
        x = x + (end - t) / 2 * (slope + v(x + (end - t) * slope, end))
    return x


def _integrate_midpoint(v: Velocity, x: Tensor, times: Sequence[float]) -> Tensor:
    """Integrate with the midpoint method, which takes each step along the velocity at its middle."""
    for t, end in pairwise(times):
        x = x + (end - t) * v(x + (end - t) / 2 * v(x, t), (t + end) / 2)
    return x


def _integrate_multistep(v: Velocity, x: Tensor, times: Sequence[float]) -> Tensor:
    """Integrate with the two-step Adams–Bashforth method, at one call a step.

    It extrapolates the last two velocities to the middle of the step. The first step is Euler's.
    """
    previous: tuple[float, Tensor] | None = None
    for t, end in pairwise(times):
        velocity = v(x, t)
        if previous is None:
            slope = velocity
        else:
            previous_t, previous_velocity = previous
            slope = velocity + (end - t) / (2 * (t - previous_t)) * (velocity - previous_velocity)
        x = x + (end - t) * slope
        previous = t, velocity
    return x


def _integrate_multistep_euler(v: Velocity, x: Tensor, times: Sequence[float]) -> Tensor:
    """Integrate by Adams–Bashforth, but end with an Euler step, which lands on the denoised image."""
    return _integrate_euler(v, _integrate_multistep(v, x, times[:-1]), times[-2:])


def _integrate_dopri5(v: Velocity, x: Tensor, times: Sequence[float]) -> Tensor:
    """Integrate with the adaptive Dormand–Prince solver. `times` gives only the two ends and the first step.

    Its error estimate is pooled over the batch, so a sample depends slightly on the others in its batch.
    """
    from torchdiffeq import odeint

    ends = torch.tensor([times[0], times[-1]], device=x.device)
    options = {"first_step": times[1] - times[0], "step_t": ends[1:]}  # else it would call the field past t = 1
    path = odeint(lambda t, y: v(y, min(float(t), times[-1])), x, ends, rtol=TOLERANCE, atol=TOLERANCE, options=options)
    return path[-1]


SAMPLERS = {
    "euler": Sampler(_integrate_euler, calls=1),
    "heun": Sampler(_integrate_heun, calls=2, calls_at_step_end=True),
    "midpoint": Sampler(_integrate_midpoint, calls=2),
    "multistep": Sampler(_integrate_multistep, calls=1),
    "multistep_euler": Sampler(_integrate_multistep_euler, calls=1),
    "dopri5": Sampler(_integrate_dopri5, calls=None),
}
