"""Sums from which the whole risk curve is read, in one pass over the data."""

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
    """The risk curve overall and in each time bin (None where no point fell).

    `change_stderr` is the standard error of R_pd − R, for which both fields saw the same points.
    """

    overall: Quadratic
    by_time: list[Quadratic | None]
    xi_stderr: float | None
    change_stderr: float
    images: int

    @property
    def xi_by_time(self) -> list[float]:
        """A_t/D_t. A bin that says nothing takes the overall ξ."""
        return [(part if part and part.has_direction else self.overall).xi for part in self.by_time]

    def record(self) -> dict[str, Any]:
        """The `mixing` block of results.json."""
        q, bins = self.overall, len(self.by_time)
        by_time = [
            {"t": (i + 0.5) / bins, "xi": xi, "R": part.R, "R_pd": part.at(1), "R_sd": part.at(q.xi)}
            for i, (part, xi) in enumerate(zip(self.by_time, self.xi_by_time, strict=True))
            if part
        ]
        reach = max(abs(q.xi), 1.0)
        low, high = min(q.xi - reach, 0.0), max(q.xi + reach, 1.0)
        grid = [low + (high - low) * i / 40 for i in range(41)]
        return {
            "xi": q.xi,
            "xi_stderr": self.xi_stderr,
            "has_direction": q.has_direction,
            "R": q.R,
            "R_pd": q.at(1),
            "C": q.C,
            "D": q.D,
            "A": q.A,
            "R_sd": q.at(q.xi),
            "images": self.images,
            "xi_by_time": self.xi_by_time,
            "by_time": by_time,
            "curve": [{"xi": xi, "risk": q.at(xi)} for xi in grid],
        }


class RiskMoments:
    """R, A and D by time bin, in float64. They add up over batches and ranks.

    A and D are summed directly, because R + R_pd − 2C cancels badly.
    Each image fills `draws` consecutive rows of a batch; images, not rows or pixels, are independent.
    """

    def __init__(self, bins: int = 1, draws: int = 1, resolution: float = Quadratic.resolution) -> None:
        self._bins, self._draws, self._resolution = bins, draws, resolution
        self._sums = torch.zeros(bins, 4, dtype=torch.float64)  # rows, R, A, D
        self._products = torch.zeros(2, 2, dtype=torch.float64)  # of each image's (A, D)

    def add(self, u: Tensor, teacher: Tensor, student: Tensor, t: Tensor) -> None:
        residual = (u.double() - teacher.double()).reshape(len(u), -1)
        d = (student.double() - teacher.double()).reshape(len(u), -1)
        terms = [(a * b).mean(1) for a, b in ((residual, residual), (residual, d), (d, d))]
        rows = torch.stack([torch.ones_like(terms[0]), *terms], dim=1)
        self._sums = self._sums.to(rows.device).index_add(0, time_bin(t, self._bins), rows)
        images = rows[:, 2:].reshape(-1, self._draws, 2).mean(1)
        self._products = self._products.to(rows.device) + images.T @ images

    @torch.no_grad()
    def observe(self, teacher: VelocityField, student: VelocityField, batch: Interpolant) -> None:
        if len(batch.x):  # a rank's share of the last batch can be empty
            with full_precision():
                v, v_pd = (field(batch.x, batch.t, batch.labels) for field in (teacher, student))
            self.add(batch.u, v, v_pd, batch.t)

    def compute(self, total: Callable[[Tensor], Tensor] = ranks.all_reduce_sum) -> RiskCurve:
        """`total` sums over ranks."""
        sums, products = total(self._sums.clone()), total(self._products.clone())
        overall = self._quadratic(sums.sum(0))
        n = int(sums[:, 0].sum()) // self._draws

        def stderr(a: float, d: float) -> float:
            """Of the mean over images of a·A_i + d·D_i."""
            contrast = products.new_tensor([a, d])
            variance = float(contrast @ products @ contrast) / n - (a * overall.A + d * overall.D) ** 2
            return (max(variance, 0.0) / max(n - 1, 1)) ** 0.5

        # The delta method for a ratio of means.
        xi_stderr = stderr(1, -overall.xi) / overall.D if overall.has_direction and n > 1 else None
        by_time = [self._quadratic(row) if row[0] else None for row in sums]
        return RiskCurve(overall, by_time, xi_stderr, stderr(-2, 1), n)

    def _quadratic(self, sums: Tensor) -> Quadratic:
        R, A, D = (sums[1:] / sums[0]).tolist()
        return Quadratic(R, A, D, self._resolution)


@torch.no_grad()
def measure_risks(fields: Mapping[str, VelocityField], batches: Iterable[Interpolant]) -> dict[str, float]:
    """Each field's mean squared error per element, over all ranks."""
    sums = torch.zeros(len(fields) + 1, dtype=torch.float64)
    with full_precision():
        for batch in batches:
            if len(batch.x):
                outputs = (field(batch.x, batch.t, batch.labels) for field in fields.values())
                errors = [(batch.u - v).double().square().sum() for v in outputs]
                sums = sums.to(batch.x.device) + torch.stack([*errors, errors[0].new_tensor(batch.u.numel())])
    sums = ranks.all_reduce_sum(sums)
    return dict(zip(fields, (sums[:-1] / sums[-1]).tolist(), strict=True))
