"""Ways to integrate dx/dt = v(x, t) over a grid of times from 0 to 1."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

Velocity = Callable[[Tensor, float], Tensor]

TOLERANCE = 1e-5  # of dopri5, absolute and relative: what torchcfm and others sample with


@dataclass(frozen=True)
class Sampler:
    """`calls` of the field in each step, or None if the sampler decides as it goes."""

    integrate: Callable[[Velocity, Tensor, Sequence[float]], Tensor]
    calls: int | None


def _euler(v: Velocity, x: Tensor, times: Sequence[float]) -> Tensor:
    for t, end in pairwise(times):
        x = x + (end - t) * v(x, t)
    return x


def _heun(v: Velocity, x: Tensor, times: Sequence[float]) -> Tensor:
    for t, end in pairwise(times):
        first = v(x, t)
        x = x + (end - t) / 2 * (first + v(x + (end - t) * first, end))
    return x


def _midpoint(v: Velocity, x: Tensor, times: Sequence[float]) -> Tensor:
    for t, end in pairwise(times):
        x = x + (end - t) * v(x + (end - t) / 2 * v(x, t), (t + end) / 2)
    return x


def _multistep(v: Velocity, x: Tensor, times: Sequence[float]) -> Tensor:
    """Adams–Bashforth: the last two velocities, extrapolated to the middle of the step. The first step is Euler's."""
    before: tuple[float, Tensor] | None = None
    for t, end in pairwise(times):
        now = v(x, t)
        middle = now if before is None else now + (end - t) / (2 * (t - before[0])) * (now - before[1])
        x, before = x + (end - t) * middle, (t, now)
    return x


def _dopri5(v: Velocity, x: Tensor, times: Sequence[float]) -> Tensor:
    """The grid gives only the first step. Errors are pooled over the batch, so a sample depends slightly on it."""
    from torchdiffeq import odeint

    ends = torch.tensor([times[0], times[-1]], device=x.device)
    options = {"first_step": times[1] - times[0], "step_t": ends[1:]}  # else it would ask the field past t = 1
    return odeint(
        lambda t, y: v(y, min(float(t), times[-1])), x, ends, rtol=TOLERANCE, atol=TOLERANCE, options=options
    )[-1]


SAMPLERS = {
    "euler": Sampler(_euler, 1),
    "heun": Sampler(_heun, 2),
    "midpoint": Sampler(_midpoint, 2),
    "multistep": Sampler(_multistep, 1),
    "dopri5": Sampler(_dopri5, None),
}
