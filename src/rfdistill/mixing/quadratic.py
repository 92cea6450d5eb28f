"""The risk along the line from teacher to student."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean


@dataclass(frozen=True)
class Quadratic:
    """The risk of v + ξd, with d = v_pd − v, is R − 2ξA + ξ²D.

    R = E(u−v)², A = E(u−v)·d and D = E d², all per element.
    A D of `resolution`·R or less is rounding error; the default suits float32 networks.
    """

    R: float
    A: float
    D: float
    resolution: float = 1e-9

    @property
    def has_direction(self) -> bool:
        return self.resolution * self.R < self.D

    @property
    def xi(self) -> float:
        """The minimiser A/D, or 0 (the teacher) when there is no direction to move in."""
        return self.A / self.D if self.has_direction else 0.0

    @property
    def gain(self) -> float:
        """A²/D: how much lower the risk is at the minimiser."""
        return self.A * self.xi

    @property
    def C(self) -> float:
        return self.R - self.A

    def at(self, xi: float) -> float:
        return self.R - 2 * xi * self.A + xi**2 * self.D


def clip_xi(xi: float) -> float:
    """The nearest convex mixture of teacher and student."""
    return min(max(xi, 0.0), 1.0)


def pool_quadratics(slices: Sequence[Quadratic]) -> Quadratic:
    """The mean of equally weighted time slices. On a sampler's grid, its ξ is ΣA_i/ΣD_i."""
    R, A, D = (fmean(getattr(part, name) for part in slices) for name in "RAD")
    return Quadratic(R, A, D, slices[0].resolution)


def time_varying_gain(slices: Sequence[Quadratic]) -> float:
    """What a ξ for each slice gains over the best shared one."""
    return fmean(part.gain for part in slices) - pool_quadratics(slices).gain
