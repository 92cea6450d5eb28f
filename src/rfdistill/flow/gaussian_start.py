"""The Gaussian start: a closed form that carries noise the first part of the way, at no network call.

Near the noise, a trained field is almost that of a Gaussian with the data's mean and covariance (Wang and Vastola,
arXiv 2412.09726). Along an eigenvector of variance λ, its flow takes z to t·μ + √((1 − t)² + t²λ)·z.
"""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from rfdistill.flow.conditions import Condition

_MAX_DIRECTIONS = 256
_MAX_ROWS = 2048  # from which one covariance is estimated
_MAX_COVARIANCES = 16  # more classes than this share one


@dataclass(frozen=True, eq=False)
class GaussianStart:
    """A Gaussian for each class, or one for all, whose covariance is a few principal directions and one other variance.

    Attributes:
        means: `[classes, D]`, with one row for data without labels.
        directions: `[G, R, D]`, orthonormal rows. G is the number of classes, or 1 if they share a covariance.
        variances: `[G, R]`, along those directions.
        other_variance: `[G]`, along every other direction.
    """

    means: Tensor
    directions: Tensor
    variances: Tensor
    other_variance: Tensor

    @classmethod
    def fit(cls, points: Tensor, labels: Tensor | None = None, classes: int = 1) -> "GaussianStart":
        """Fit to `points` `[N, ...]`. A class with no point among them gets the mean of all."""
        points = points.flatten(1)
        labels = points.new_zeros(len(points), dtype=torch.long) if labels is None else labels
        members = [labels == label for label in range(classes)]
        means = torch.stack([points[rows].mean(0) if rows.any() else points.mean(0) for rows in members])
        is_shared = classes > _MAX_COVARIANCES or min(int(rows.sum()) for rows in members) < 2
        groups = [torch.ones_like(members[0])] if is_shared else members
        rank = min(_MAX_DIRECTIONS, points.shape[1], *(int(rows.sum()) for rows in groups))
        spectra = [_decompose(points[rows][:_MAX_ROWS] - means[labels[rows][:_MAX_ROWS]], rank) for rows in groups]
        return cls(means, *(torch.stack(parts) for parts in zip(*spectra, strict=True)))

    def __call__(self, noise: Tensor, t: float, labels: Condition = None) -> Tensor:
        """Return the points at time `t` to which the Gaussians' flow carries `noise` `[B, ...]`."""
        z = noise.flatten(1)
        if not isinstance(labels, Tensor) or len(self.means) == 1:
            labels = z.new_zeros(len(z), dtype=torch.long)
        x = t * self.means[labels]
        for group, directions in enumerate(self.directions):
            along, other = (((1 - t) ** 2 + t**2 * v[group]).sqrt() for v in (self.variances, self.other_variance))
            spread = other * z + (z @ directions.T * (along - other)) @ directions
            x = x + (spread if len(self.directions) == 1 else spread * (labels == group)[:, None])
        return x.view_as(noise)

    def to_tensors(self) -> dict[str, Tensor]:
        """Return its attributes by name, on the CPU, as they are stored."""
        return {field.name: getattr(self, field.name).cpu().contiguous() for field in fields(self)}


def _decompose(centred: Tensor, rank: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the first `rank` principal directions of `centred` `[N, D]`, their variances, and the others' mean one."""
    _, singular_values, directions = torch.linalg.svd(centred, full_matrices=False)
    variances = singular_values.square() / len(centred)
    return directions[:rank], variances[:rank], variances[rank:].sum() / max(1, centred.shape[1] - rank)
