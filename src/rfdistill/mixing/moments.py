"""Estimating the risk quadratic (Eq. 14) and its optimal ξ (Eq. 15) from sums over one pass through the data."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from rfdistill.flow.fields import VelocityField
from rfdistill.flow.path import Interpolant, time_bin
from rfdistill.mixing.quadratic import Quadratic
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import full_precision


@dataclass(frozen=True)
class RiskCurve:
    """The measured risk of the mixture v + ξ(v_pd − v) as a function of ξ, overall and by time, with standard errors.

    Attributes:
        overall: The quadratic over all times (Eq. 14). Its `xi` is the estimate ξ̂ (Eq. 15).
        by_time: The quadratic in each of some equal time bins, or None where no point fell.
        xi_stderr: The standard error of ξ̂. None if student and teacher do not differ, or with a single image.
        change_stderr: The standard error of R_pd − R, the student's risk minus the teacher's, on the same points.
        images: The number of images that were measured.

    Example:
        >>> risk = Quadratic(R=1.0, A=-0.5, D=0.5)
        >>> curve = RiskCurve(risk, by_time=[risk, None], xi_stderr=0.1, change_stderr=0.01, images=100)
        >>> curve.overall.xi, curve.xi_by_time
        (-1.0, [-1.0, -1.0])
    """

    overall: Quadratic
    by_time: list[Quadratic | None]
    xi_stderr: float | None
    change_stderr: float
    images: int

    @property
    def xi_by_time(self) -> list[float]:
        """The optimal ξ in each time bin, A_t/D_t. A bin that is empty or has no direction takes the overall ξ."""
        return [(part if part and part.has_direction else self.overall).xi for part in self.by_time]

    def record(self) -> dict[str, Any]:
        """Return the `mixing` block of results.json: the moments, ξ by time, and the risk at 41 values of ξ."""
        overall, bins = self.overall, len(self.by_time)
        by_time = [
            {"t": (i + 0.5) / bins, "xi": xi, "R": part.R, "R_pd": part.at(1), "R_sd": part.at(overall.xi)}
            for i, (part, xi) in enumerate(zip(self.by_time, self.xi_by_time, strict=True))
            if part
        ]
        reach = max(abs(overall.xi), 1.0)
        low, high = min(overall.xi - reach, 0.0), max(overall.xi + reach, 1.0)
        grid = [low + (high - low) * i / 40 for i in range(41)]
        return {
            "xi": overall.xi,
            "xi_stderr": self.xi_stderr,
            "has_direction": overall.has_direction,
            "R": overall.R,
            "R_pd": overall.at(1),
            "C": overall.C,
            "D": overall.D,
            "A": overall.A,
            "R_sd": overall.at(overall.xi),
            "images": self.images,
            "xi_by_time": self.xi_by_time,
            "by_time": by_time,
            "curve": [{"xi": xi, "risk": overall.at(xi)} for xi in grid],
        }


class RiskMoments:
    """Accumulates the moments R, A and D of the risk quadratic (Eq. 14) by time bin, over batches and ranks.

    The sums are in float64. A and D are summed directly, because the paper's D = R + R_pd − 2C cancels badly.

    Each image fills `draws` consecutive rows of a batch. Standard errors treat images, not rows or pixels, as
    independent.
    """

    def __init__(self, bins: int = 1, draws: int = 1, resolution: float = Quadratic.resolution) -> None:
        self._bins, self._draws, self._resolution = bins, draws, resolution
        self._sums = torch.zeros(bins, 4, dtype=torch.float64)  # the count of rows, then the sums for R, A and D
        self._products = torch.zeros(2, 2, dtype=torch.float64)  # Σ of the outer products of each image's (A, D)

    def add(self, u: Tensor, teacher: Tensor, student: Tensor, t: Tensor) -> None:
        """Add a batch to the sums, from the target velocities `u`, both predictions `[B, ...]` and the times `[B]`."""
        residual = (u.double() - teacher.double()).reshape(len(u), -1)
        d = (student.double() - teacher.double()).reshape(len(u), -1)
        terms = [(a * b).mean(1) for a, b in ((residual, residual), (residual, d), (d, d))]
        rows = torch.stack([torch.ones_like(terms[0]), *terms], dim=1)
        self._sums = self._sums.to(rows.device).index_add(0, time_bin(t, self._bins), rows)
        per_image = rows[:, 2:].reshape(-1, self._draws, 2).mean(1)
        self._products = self._products.to(rows.device) + per_image.T @ per_image

    @torch.no_grad()
    def observe(self, teacher: VelocityField, student: VelocityField, batch: Interpolant) -> None:
        """Run both fields on `batch` in full precision, and add their predictions to the sums."""
        if len(batch.x):  # a rank's share of the last batch can be empty
            with full_precision():
                v, v_pd = (field(batch.x, batch.t, batch.labels) for field in (teacher, student))
            self.add(batch.u, v, v_pd, batch.t)

    def compute(self, sum_over_ranks: Callable[[Tensor], Tensor] = ranks.all_reduce_sum) -> RiskCurve:
        """Return the mixed field's squared error (risk) as a quadratic in ξ, from all batches seen on all ranks.

        The curve is given overall and by time bin, with standard errors over images.
        """
        sums, products = sum_over_ranks(self._sums.clone()), sum_over_ranks(self._products.clone())
        overall = self._to_quadratic(sums.sum(0))
        images = int(sums[:, 0].sum()) // self._draws

        def stderr(a_weight: float, d_weight: float) -> float:
            """Return the standard error of the mean, over images i, of a_weight·A_i + d_weight·D_i."""
            contrast = products.new_tensor([a_weight, d_weight])
            mean = a_weight * overall.A + d_weight * overall.D
            variance = float(contrast @ products @ contrast) / images - mean**2
            return (max(variance, 0.0) / max(images - 1, 1)) ** 0.5

        # The delta method for a ratio of means.
        xi_stderr = stderr(1, -overall.xi) / overall.D if overall.has_direction and images > 1 else None
        by_time = [self._to_quadratic(row) if row[0] else None for row in sums]
        return RiskCurve(overall, by_time, xi_stderr, change_stderr=stderr(-2, 1), images=images)

    def _to_quadratic(self, sums: Tensor) -> Quadratic:
        """Turn the sums `[count, ΣR, ΣA, ΣD]` into the quadratic of their means."""
        R, A, D = (sums[1:] / sums[0]).tolist()
        return Quadratic(R, A, D, self._resolution)


@torch.no_grad()
def measure_risks(fields: Mapping[str, VelocityField], batches: Iterable[Interpolant]) -> dict[str, float]:
    """Return each field's risk (mean squared velocity error per element) on the `batches` of all ranks."""
    sums = torch.zeros(len(fields) + 1, dtype=torch.float64)  # the last one counts elements
    with full_precision():
        for batch in batches:
            if len(batch.x):
                outputs = (field(batch.x, batch.t, batch.labels) for field in fields.values())
                errors = [(batch.u - v).double().square().sum() for v in outputs]
                sums = sums.to(batch.x.device) + torch.stack([*errors, errors[0].new_tensor(batch.u.numel())])
    sums = ranks.all_reduce_sum(sums)
    return dict(zip(fields, (sums[:-1] / sums[-1]).tolist(), strict=True))
