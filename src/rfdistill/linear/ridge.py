"""Ridge regression for every penalty λ from one decomposition: the teacher, its student, and their estimated risk.

The teacher is W(λ) = (ΦᵀΦ/N + λI)⁻¹ΦᵀU/N (the paper's Eq. 6). The pure-distilled student W_pd is the same fit on the
teacher's predictions (Eq. 8). Generalized cross-validation (GCV) estimates their test risk from the training data.

The features Φ are `[N, m]`, the targets U `[N, k]` and the coefficients W `[m, k]`. All is float64, and a risk is a
mean squared error per element of U.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rfdistill.mixing.quadratic import Quadratic

RESOLUTION = 1e-24  # in float64, a D this small relative to R is rounding error (see Quadratic)


def as_matrix(values: Tensor | np.ndarray) -> Tensor:
    """Return the values as a float64 tensor `[N, k]`. A vector becomes one column."""
    # An array is copied, since it may be read-only or have negative strides.
    tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values, dtype=np.float64))
    return tensor.double() if tensor.ndim == 2 else tensor.double()[:, None]


def check_penalty(lam: float) -> None:
    """Raise a ValueError unless the ridge penalty is a finite number above 0."""
    if not (isinstance(lam, int | float | np.number) and math.isfinite(lam) and lam > 0):
        raise ValueError(f"lam={lam!r} is out of range: use a finite number above 0.")


@dataclass(frozen=True)
class Statistics:
    """The sufficient statistics of a least-squares regression of targets U on features Φ.

    Those of several batches add up with `+`, so memory does not grow with the number of rows. Build them with `of`.

    Args:
        rows: The number N of rows that were summed.
        gram: ΦᵀΦ, `[m, m]`.
        cross: ΦᵀU, `[m, k]`.
        energy: |U|², the sum of the squared targets.

    Example:
        >>> phi, u = np.array([[1.0], [-1.0]]), np.array([2.0, -2.0])
        >>> total = Statistics.of(phi[:1], u[:1]) + Statistics.of(phi[1:], u[1:])
        >>> total.rows, total.gram.item(), total.cross.item(), total.energy.item()
        (2, 2.0, 4.0, 8.0)
    """

    rows: int
    gram: Tensor
    cross: Tensor
    energy: Tensor

    @classmethod
    def of(cls, features: Tensor | np.ndarray, targets: Tensor | np.ndarray) -> "Statistics":
        """Compute the regression statistics of one batch.

        Args:
            features: Φ, `[N, m]`, or `[N]` for one feature.
            targets: U, `[N, k]`, or `[N]` for one target.

        Returns:
            The statistics, in float64 and on the device of the inputs.

        Example:
            >>> batch = Statistics.of(torch.ones(5, 3), torch.ones(5, 2))
            >>> batch.rows, batch.gram.shape, batch.cross.shape
            (5, torch.Size([3, 3]), torch.Size([3, 2]))
        """
        phi, u = as_matrix(features), as_matrix(targets)
        return cls(rows=len(phi), gram=phi.T @ phi, cross=phi.T @ u, energy=torch.linalg.vector_norm(u).square())

    def __add__(self, other: "Statistics") -> "Statistics":
        """Return the statistics of both sets of rows together."""
        return Statistics(
            rows=self.rows + other.rows,
            gram=self.gram + other.gram,
            cross=self.cross + other.cross,
            energy=self.energy + other.energy,
        )

    def quadratic(self, teacher: Tensor, direction: Tensor) -> Quadratic:
        """Return the risk of W = teacher + ξ·direction on these rows, as a quadratic in ξ (the paper's Eq. 14).

        Args:
            teacher: The coefficients `[m, k]` at ξ = 0, in float64.
            direction: The student's coefficients less the teacher's, as `RidgePath.coefficients` returns them.

        Returns:
            R − 2ξA + ξ²D. Its `xi` is the minimiser (Eq. 15), and `at(xi)` evaluates it.

        Example:
            >>> phi, u = np.array([[1.0], [-1.0]]), np.array([2.0, -2.0])
            >>> teacher, direction = RidgePath.from_data(phi, u).coefficients(lam=1.0)
            >>> round(Statistics.of(phi, u).quadratic(teacher, direction).xi, 6)
            -2.0
        """
        unexplained = self.cross - self.gram @ teacher
        R = self.energy - (teacher * (self.cross + unexplained)).sum()
        A, D = (direction * unexplained).sum(), (direction * (self.gram @ direction)).sum()
        elements = self.rows * self.cross.shape[1]
        return Quadratic(float(R) / elements, float(A) / elements, float(D) / elements, RESOLUTION)

    def risk(self, coefficients: Tensor) -> float:
        """Return the mean squared error of a linear model on these rows.

        Args:
            coefficients: W, `[m, k]` in float64.

        Returns:
            |U − ΦW|²/(N·k).

        Example:
            >>> phi, u = np.array([[1.0], [-1.0]]), np.array([2.0, -2.0])
            >>> round(Statistics.of(phi, u).risk(torch.ones(1, 1, dtype=torch.float64)), 6)
            1.0
        """
        return self.quadratic(coefficients, torch.zeros_like(coefficients)).R


def _eigendecompose(gram: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return a Gram matrix's eigenvalues, its eigenvectors, and a mask of the eigenvalues above rounding error.

    Duplicate columns give the others.
    """
    if not gram.isfinite().all():
        raise ValueError("The features hold NaN or infinity, or overflow when squared: clean or rescale them.")
    values, vectors = torch.linalg.eigh(gram)
    return values, vectors, values > values[-1] * len(values) * torch.finfo(values.dtype).eps


class RidgePath:
    """A decomposed ridge regression, which gives the teacher, the student and their estimated risk for any penalty λ.

    Build it with `from_data` or `from_statistics`. With ΦᵀΦ/N = V·diag(s)·Vᵀ, the teacher is V·diag(1/(s + λ))·b.

    Args:
        rows: The number N of training rows.
        s: The r positive eigenvalues of ΦᵀΦ/N.
        basis: Their eigenvectors V, `[m, r]`.
        b: VᵀΦᵀU/N, `[r, k]`.
        outside: The part of |U|²/N that no W can fit.

    Raises:
        ValueError: If `b` or `outside` holds NaN or infinity.

    Example:
        >>> phi, u = np.array([[1.0], [-1.0]]), np.array([2.0, -2.0])
        >>> path = RidgePath.from_data(phi, u)
        >>> [round(path.coefficients(lam)[0].item(), 6) for lam in (1.0, 3.0)]
        [1.0, 0.5]
    """

    def __init__(self, rows: int, s: Tensor, basis: Tensor, b: Tensor, outside: float) -> None:
        if not (math.isfinite(outside) and b.isfinite().all()):
            raise ValueError("The targets hold NaN or infinity: remove those rows.")
        self._rows, self._s, self._basis, self._b, self._outside = rows, s, basis, b, max(outside, 0.0)
        self._energy = b.square().sum(1) / s  # the part of |U|²/N along each eigendirection

    @classmethod
    def from_statistics(cls, statistics: Statistics) -> "RidgePath":
        """Decompose a regression whose rows were summed into statistics, and so need not fit in memory.

        Args:
            statistics: Those of the training rows.

        Returns:
            The ridge path of those rows.

        Raises:
            ValueError: If the features or the targets hold NaN or infinity, or overflow when squared.

        Example:
            >>> phi, u = np.array([[1.0], [-1.0]]), np.array([2.0, -2.0])
            >>> path = RidgePath.from_statistics(Statistics.of(phi, u))
            >>> path.coefficients(lam=1.0)[0].item()
            1.0
        """
        n = statistics.rows
        s, vectors, kept = _eigendecompose(statistics.gram / n)
        s, basis = s[kept], vectors[:, kept]
        b = basis.T @ statistics.cross / n
        outside = float(statistics.energy / n - (b.square().sum(1) / s).sum())
        # At full row rank the fit is exact, and GCV would magnify the rounding in that difference.
        if len(s) >= n and math.isfinite(outside):
            outside = 0.0
        return cls(n, s, basis, b, outside)

    @classmethod
    def from_data(cls, features: Tensor | np.ndarray, targets: Tensor | np.ndarray) -> "RidgePath":
        """Decompose a regression from its rows, through ΦᵀΦ or ΦΦᵀ, whichever is smaller.

        Args:
            features: Φ, `[N, m]`, or `[N]` for one feature.
            targets: U, `[N, k]`, or `[N]` for one target.

        Returns:
            The ridge path of these rows.

        Raises:
            ValueError: If the features or the targets hold NaN or infinity, or overflow when squared.

        Example:
            >>> path = RidgePath.from_data(torch.eye(2, 5), torch.ones(2, 3))
            >>> path.coefficients(lam=1.0)[0].shape
            torch.Size([5, 3])
        """
        phi, u = as_matrix(features), as_matrix(targets)
        n, m = phi.shape
        if n > m:
            return cls.from_statistics(Statistics.of(phi, u))
        s, left_vectors, kept = _eigendecompose(phi @ phi.T / n)
        rotated, s = left_vectors.T @ u, s[kept]
        basis = phi.T @ left_vectors[:, kept] / (n * s).sqrt()
        b = (s / n).sqrt()[:, None] * rotated[kept]
        outside = float(rotated[~kept].square().sum() / n)
        return cls(n, s, basis, b, outside)

    def coefficients(self, lam: float) -> tuple[Tensor, Tensor]:
        """Return the teacher's coefficients at one penalty, and the direction from them to the student's.

        The student shrinks each eigendirection by s/(s + λ) once more. A ridge fit on targets mixed with weight ξ is
        teacher + ξ·direction (the paper's Eq. 10), so no ξ needs a fit of its own.

        Args:
            lam: The ridge penalty λ.

        Returns:
            The teacher W (Eq. 6), and W_pd − W, where W_pd is the pure-distilled student (Eq. 8). Both are `[m, k]`.

        Raises:
            ValueError: If `lam` is not a finite number above 0.

        Example:
            >>> phi, u = np.array([[1.0], [-1.0]]), np.array([2.0, -2.0])
            >>> teacher, direction = RidgePath.from_data(phi, u).coefficients(lam=1.0)
            >>> teacher.item(), direction.item()
            (1.0, -0.5)
        """
        check_penalty(lam)
        fitted = self._b / (self._s + lam)[:, None]
        return self._basis @ fitted, self._basis @ (fitted * (-lam / (self._s + lam))[:, None])

    def gcv(self, lam: float) -> Quadratic:
        """Estimate the test risk as a quadratic in ξ from the training rows alone, by generalized cross-validation.

        The teacher predicts S·U and the student S²·U, where S is the ridge smoother. The residuals of each are divided
        by 1 − trace/N of its matrix.

        Args:
            lam: The ridge penalty λ.

        Returns:
            The estimated R − 2ξA + ξ²D. Its `xi` is the GCV choice of ξ (the paper's Eq. 18).

        Raises:
            ValueError: If `lam` is not a finite number above 0.

        Example:
            >>> path = RidgePath.from_data(np.array([1.0, 2.0, 3.0, 4.0]), np.array([1.0, 2.5, 2.5, 4.0]))
            >>> path.gcv(lam=10.0).xi < 0  # too large a penalty: move away from the student
            True
        """
        check_penalty(lam)
        nullity = self._rows - len(self._s)
        teacher_residual = lam / (self._s + lam)  # the eigenvalues of I − S
        student_residual = teacher_residual * (2 - teacher_residual)  # those of I − S²
        # The appended 1 is for the part of U that no W can fit.
        teacher, student = (
            torch.cat([residual, residual.new_ones(1)]) * self._rows / (nullity + residual.sum())
            for residual in (teacher_residual, student_residual)
        )
        energy = torch.cat([self._energy, teacher_residual.new_tensor([self._outside])]) / self._b.shape[1]
        d = teacher - student
        R, A, D = (torch.stack([teacher * teacher, teacher * d, d * d]) @ energy).tolist()
        return Quadratic(R, A, D, RESOLUTION)
