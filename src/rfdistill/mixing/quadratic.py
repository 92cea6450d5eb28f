"""The risk along the line from teacher to student, and its minimiser: Theorem 2 of the paper (Eqs. 14 and 15)."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean


@dataclass(frozen=True)
class Quadratic:
    """The risk of the mixture v + ξd as a function of ξ: R − 2ξA + ξ²D (Theorem 2, Eq. 14).

    Here v is the teacher, v_pd the student, d = v_pd − v, and u the target velocity. Risk is the mean squared velocity
    error, and every mean is per element.

    Attributes:
        R: E(u−v)², the teacher's risk.
        A: E(u−v)·d, how well d aligns with the teacher's error. The paper writes it R − C.
        D: E d², the mean squared difference between student and teacher.
        resolution: A D of `resolution`·R or less is rounding error. The default suits float32 networks.

    Example:
        >>> risk = Quadratic(R=1.0, A=-0.5, D=0.5)
        >>> risk.xi, risk.at(risk.xi), risk.gain
        (-1.0, 0.5, 0.5)
    """

    R: float
    A: float
    D: float
    resolution: float = 1e-9

    @property
    def has_direction(self) -> bool:
        """Whether the student differs from the teacher by more than rounding error, so that A/D means something."""
        return self.resolution * self.R < self.D

    @property
    def xi(self) -> float:
        """The optimal ξ = A/D (Eq. 15), or 0 (the teacher) if the student does not differ from the teacher."""
        return self.A / self.D if self.has_direction else 0.0

    @property
    def gain(self) -> float:
        """How far the risk at the optimal ξ lies below the teacher's: A²/D."""
        return self.A * self.xi

    @property
    def C(self) -> float:
        """The paper's cross term E(u−v)·(u−v_pd), the mean product of the teacher's and the student's errors."""
        return self.R - self.A

    def at(self, xi: float) -> float:
        """Return the risk of the mixture at `xi` (Eq. 14). 0 gives the teacher's, and 1 the student's."""
        return self.R - 2 * xi * self.A + xi**2 * self.D


def clip_xi(xi: float) -> float:
    """Clip ξ to [0, 1], which gives the nearest convex mixture of teacher and student."""
    return min(max(xi, 0.0), 1.0)


def pool_quadratics(slices: Sequence[Quadratic]) -> Quadratic:
    """Average the risk quadratics of equally weighted time slices. On a sampler's grid, the result's ξ is ΣA_i/ΣD_i."""
    R, A, D = (fmean(getattr(part, name) for part in slices) for name in "RAD")
    return Quadratic(R, A, D, slices[0].resolution)


def time_varying_gain(slices: Sequence[Quadratic]) -> float:
    """Return how much lower the mean risk is with the best ξ for each time slice than with the best shared ξ."""
    return fmean(part.gain for part in slices) - pool_quadratics(slices).gain
