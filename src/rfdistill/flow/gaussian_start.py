"""The Gaussian start: a closed form that carries noise the first part of the way, at no network call.

Near the noise, a trained field is almost that of a Gaussian with the data's mean and covariance (Wang and Vastola,
arXiv 2412.09726). Along an eigenvector of variance λ, its flow takes z to t·μ + √((1 − t)² + t²λ)·z.

An export holds these Gaussians, so they must give no training example away. Each mean is of many distinct examples, the
directions are far fewer than those, and an example that would have a direction to itself is left out.
"""

from dataclasses import dataclass, fields

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from rfdistill.flow.conditions import Condition

_MAX_DIRECTIONS = 256
_MAX_ROWS = 2048  # from which one covariance is estimated
_MAX_COVARIANCES = 16  # more classes than this share one
_MIN_EXAMPLES = 10  # distinct ones, behind any mean
_EXAMPLES_PER_DIRECTION = 8
# An example's leverage is the share of its own part in the directions that rebuild it, and is at most 1/8 on average.
_MAX_LEVERAGE = 0.5
_COMMON_COUNT, _COMMON_SHARE = 20, 0.01  # a value that repeats so often is a mode, which the model makes too


@dataclass(frozen=True, eq=False)
class GaussianStart:
    """A Gaussian for each class, or one for all, whose covariance is a few principal directions and one other variance.

    Attributes:
        means: `[classes, D]`, with one row for data without labels.
        directions: `[G, R, D]`, orthonormal or zero rows. G is the number of classes, or 1 if they share a covariance.
        variances: `[G, R]`, along those directions.
        other_variance: `[G]`, along every other direction.
    """

    means: Tensor
    directions: Tensor
    variances: Tensor
    other_variance: Tensor

    @classmethod
    def fit(cls, points: Tensor, labels: Tensor | None = None, classes: int = 1) -> "GaussianStart":
        """Fit to `points` `[N, ...]`. A class with too few distinct points gets the Gaussian of the other classes."""
        points = points.flatten(1)
        labels = points.new_zeros(len(points), dtype=torch.long) if labels is None else labels
        fits = [_fit_gaussian(points, (labels == label).nonzero()[:, 0]) for label in range(classes)]
        fitted = [fit for fit in fits if fit]
        if not fitted:
            fitted = [_fit_gaussian(points, torch.arange(len(points))) or _fit_isotropic(points)]
        # Not the small classes' rows: with the other means, the mean of all would give theirs away.
        rows = torch.cat([fit.rows for fit in fitted]).sort().values
        pooled = fitted[0]
        if len(fitted) > 1 and not all(fits):
            pooled = _fit_gaussian(points, rows) or _fit_isotropic(points)
        gaussians = [fit or pooled for fit in fits]
        means = torch.stack([gaussian.mean for gaussian in gaussians])
        if not any(fits):
            gaussians = [pooled]
        elif classes > _MAX_COVARIANCES:
            residuals = points[rows[:_MAX_ROWS]] - means[labels[rows[:_MAX_ROWS]]]
            gaussians = [_fit_gaussian(residuals, torch.arange(len(residuals))) or _fit_isotropic(residuals)]
        return cls(
            means,
            pad_sequence([gaussian.directions for gaussian in gaussians], batch_first=True),
            pad_sequence([gaussian.variances for gaussian in gaussians], batch_first=True),
            torch.stack([gaussian.other_variance for gaussian in gaussians]),
        )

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


@dataclass(frozen=True, eq=False)
class _Gaussian:
    """One class's part of each attribute of a `GaussianStart`, and the `rows` that it was fitted to."""

    mean: Tensor
    directions: Tensor
    variances: Tensor
    other_variance: Tensor
    rows: Tensor


def _fit_gaussian(points: Tensor, rows: Tensor) -> _Gaussian | None:
    """Fit to these `rows` of `points` `[N, D]`, without any that it would give away. None if too few are left."""
    rows = rows[:_MAX_ROWS]
    if len(rows) < _MIN_EXAMPLES:
        return None
    _, values, counts = points[rows].unique(dim=0, return_inverse=True, return_counts=True)
    # Copies share their leverage, so it is summed over them.
    copies = counts.where(counts < max(_COMMON_COUNT, _COMMON_SHARE * len(rows)), 0)
    while (distinct := len(values.unique())) >= _MIN_EXAMPLES:
        mean = points[rows].mean(0)
        shares, singular_values, directions = torch.linalg.svd(points[rows] - mean, full_matrices=False)
        variances = singular_values.square() / len(rows)
        numerical_rank = int((variances > 1e-10 * variances[0]).sum())
        rank = min(_MAX_DIRECTIONS, distinct // _EXAMPLES_PER_DIRECTION, numerical_rank)
        is_hidden = shares[:, :rank].square().sum(1) * copies[values] <= _MAX_LEVERAGE
        if is_hidden.all():
            other_variance = variances[rank:].sum() / max(1, points.shape[1] - rank)
            return _Gaussian(mean, directions[:rank].clone(), variances[:rank], other_variance, rows)
        rows, values = rows[is_hidden], values[is_hidden]
    return None


def _fit_isotropic(points: Tensor) -> _Gaussian:
    """Fit one mean and one variance to all the numbers in `points` `[N, D]`, which tells nothing of any example."""
    mean, no_direction = points.mean().expand(points.shape[1]), points.new_zeros(1, points.shape[1])
    return _Gaussian(mean, no_direction, points.new_zeros(1), points.var(correction=0), torch.arange(len(points)))
