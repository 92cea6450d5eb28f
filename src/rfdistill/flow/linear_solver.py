"""Solvers as tables: each point is a weighted sum of the first point and of the velocities so far.

Every sampler with a fixed grid has this form, and so do DDIM, DPM-Solver++ and UniPC. A table can also be fitted.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from rfdistill.flow.samplers import Velocity


@dataclass(frozen=True)
class LinearSolver:
    """A solver of K calls, whose i-th point is `coefficients[i]` times (x, v₀, …, vᵢ₋₁).

    x is the point that it is given, and vᵢ the velocity at the i-th point and `times[i]`. The last of the K + 1 points
    is the sample.

    >>> euler = LinearSolver(times=(0.0, 0.5, 1.0), coefficients=((1.0,), (1.0, 0.5), (1.0, 0.5, 0.5)))
    >>> euler.integrate(lambda x, t: x, torch.ones(1))
    tensor([2.2500])
    """

    times: tuple[float, ...]
    coefficients: tuple[tuple[float, ...], ...]

    @classmethod
    def trace(cls, solve: Callable[[Velocity, Tensor], Tensor], calls: int) -> "LinearSolver":
        """Return the table of `solve(velocity, x)`, a linear solver of this many `calls`, by running it on a basis."""
        basis = torch.eye(calls + 1, dtype=torch.float64, device="cpu")[:, None]
        times: list[float] = []
        points: list[Tensor] = []

        def velocity(x: Tensor, t: float) -> Tensor:
            """Note the point and time of a call, and answer with the next basis vector."""
            times.append(t)
            points.append(x)
            return basis[len(points)]

        sample = solve(velocity, basis[0])
        rows = (tuple(point[0, : index + 1].tolist()) for index, point in enumerate([*points, sample]))
        return cls((*times, 1.0), tuple(rows))

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "LinearSolver":
        """Build a solver from its fields as JSON holds them."""
        return cls(tuple(record["times"]), tuple(map(tuple, record["coefficients"])))

    def combine(self, terms: Sequence[Tensor]) -> Tensor:
        """Return the point that follows from `terms`, which are x and the velocities so far."""
        return weighted_sum(self.coefficients[len(terms) - 1], terms)

    def integrate(self, velocity: Velocity, x: Tensor) -> Tensor:
        """Return the sample that `x` leads to."""
        terms = [x]
        for t in self.times[:-1]:
            terms.append(velocity(self.combine(terms), t))
        return self.combine(terms)


def weighted_sum(weights: Sequence[float], terms: Sequence[Tensor]) -> Tensor:
    """Return Σ weights[i]·terms[i]."""
    first, *others = (weight * term for weight, term in zip(weights, terms, strict=True))
    return sum(others, first)
