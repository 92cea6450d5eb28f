"""The ridge path W(λ) = (ΦᵀΦ/N + λI)⁻¹ΦᵀU/N, its pure-distilled refit and GCV, from one decomposition.

Φ is `[N, m]`, U is `[N, k]` and W is `[m, k]`. All is float64, and risks are per element of U.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rfdistill.mixing.quadratic import Quadratic

RESOLUTION = 1e-24  # of D against R, in float64


def as_matrix(values: Tensor | np.ndarray) -> Tensor:
    # A copy of an array, which may be read-only or have negative strides.
    tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values, dtype=np.float64))
    return tensor.double() if tensor.ndim == 2 else tensor.double()[:, None]


def check_penalty(lam: float) -> None:
    if not (isinstance(lam, int | float | np.number) and math.isfinite(lam) and lam > 0):
        raise ValueError(f"lam={lam!r} is out of range: use a finite number above 0.")


@dataclass(frozen=True)
class Statistics:
    """ΦᵀΦ, ΦᵀU and |U|² over `rows` rows. They add up, so memory does not grow with N.

    >>> total = sum((Statistics.of(phi, u) for phi, u in rest), Statistics.of(*first))  # doctest: +SKIP
    """

    rows: int
    gram: Tensor
    cross: Tensor
    energy: Tensor

    @classmethod
    def of(cls, features: Tensor | np.ndarray, targets: Tensor | np.ndarray) -> "Statistics":
        phi, u = as_matrix(features), as_matrix(targets)
        return cls(len(phi), phi.T @ phi, phi.T @ u, torch.linalg.vector_norm(u).square())

    def __add__(self, other: "Statistics") -> "Statistics":
        sums = (self.gram + other.gram, self.cross + other.cross, self.energy + other.energy)
        return Statistics(self.rows + other.rows, *sums)

    def quadratic(self, teacher: Tensor, direction: Tensor) -> Quadratic:
        """The risk of W = teacher + ξ·direction on these rows."""
        unexplained = self.cross - self.gram @ teacher
        R = self.energy - (teacher * (self.cross + unexplained)).sum()
        A, D = (direction * unexplained).sum(), (direction * (self.gram @ direction)).sum()
        elements = self.rows * self.cross.shape[1]
        return Quadratic(float(R) / elements, float(A) / elements, float(D) / elements, RESOLUTION)

    def risk(self, coefficients: Tensor) -> float:
        return self.quadratic(coefficients, torch.zeros_like(coefficients)).R


def _spectrum(gram: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Eigenvalues, eigenvectors, and which are more than rounding error (duplicate columns give the others)."""
    if not gram.isfinite().all():
        raise ValueError("The features hold NaN or infinity, or overflow when squared: clean or rescale them.")
    values, vectors = torch.linalg.eigh(gram)
    return values, vectors, values > values[-1] * len(values) * torch.finfo(values.dtype).eps


class RidgePath:
    """ΦᵀΦ/N = V·diag(s)·Vᵀ with b = VᵀΦᵀU/N, so that W(λ) = V·diag(1/(s + λ))·b.

    `outside` is the part of |U|²/N that no W can fit.
    """

    def __init__(self, rows: int, s: Tensor, basis: Tensor, b: Tensor, outside: float) -> None:
        if not (math.isfinite(outside) and b.isfinite().all()):
            raise ValueError("The targets hold NaN or infinity: remove those rows.")
        self._rows, self._s, self._basis, self._b, self._outside = rows, s, basis, b, max(outside, 0.0)
        self._energy = b.square().sum(1) / s

    @classmethod
    def from_statistics(cls, statistics: Statistics) -> "RidgePath":
        n = statistics.rows
        s, vectors, kept = _spectrum(statistics.gram / n)
        s, basis = s[kept], vectors[:, kept]
        b = basis.T @ statistics.cross / n
        # At full row rank the fit is exact, and GCV would magnify the rounding in this difference.
        outside = float(statistics.energy / n - (b.square().sum(1) / s).sum()) * (len(s) < n)
        return cls(n, s, basis, b, outside)

    @classmethod
    def from_data(cls, features: Tensor | np.ndarray, targets: Tensor | np.ndarray) -> "RidgePath":
        """Decomposes ΦᵀΦ or ΦΦᵀ, whichever is smaller."""
        phi, u = as_matrix(features), as_matrix(targets)
        n, m = phi.shape
        if n > m:
            return cls.from_statistics(Statistics.of(phi, u))
        s, left, kept = _spectrum(phi @ phi.T / n)
        rotated, s = left.T @ u, s[kept]
        basis = phi.T @ left[:, kept] / (n * s).sqrt()
        return cls(n, s, basis, (s / n).sqrt()[:, None] * rotated[kept], float(rotated[~kept].square().sum() / n))

    def coefficients(self, lam: float) -> tuple[Tensor, Tensor]:
        """The teacher W, and W_pd − W. The refit shrinks each direction by s/(s + λ) once more."""
        check_penalty(lam)
        fitted = self._b / (self._s + lam)[:, None]
        return self._basis @ fitted, self._basis @ (fitted * (-lam / (self._s + lam))[:, None])

    def gcv(self, lam: float) -> Quadratic:
        """GCV's estimate of the risk curve: the residuals of S and S², each over 1 − its trace / N."""
        check_penalty(lam)
        free = self._rows - len(self._s)
        once = lam / (self._s + lam)  # the eigenvalues of I − S, and of I − S²
        twice = once * (2 - once)
        teacher, student = (
            torch.cat([left, left.new_ones(1)]) * self._rows / (free + left.sum()) for left in (once, twice)
        )
        energy = torch.cat([self._energy, once.new_tensor([self._outside])]) / self._b.shape[1]
        d = teacher - student
        R, A, D = (torch.stack([teacher * teacher, teacher * d, d * d]) @ energy).tolist()
        return Quadratic(R, A, D, RESOLUTION)
