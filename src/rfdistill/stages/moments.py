"""The moments that matching compares: real features' principal components, the samples' running moments, and FD."""

import torch
from torch import Tensor, nn

from rfdistill.evaluation.frechet import FeatureGaussian, gram_matrix
from rfdistill.runtime import ranks

# Moments that lag make the descent oscillate, so they forget quickly. A covariance of few rows a step cannot.
_FAST_DECAY, _SLOW_DECAY = 0.5, 0.95
_RIDGE = 1e-4  # keeps the transport map finite along directions in which the samples do not vary
_VARIANCE_FLOOR = 0.05  # as a share of the mean variance in a feature's group


def fit_components(groups: list[Tensor], max_count: int, whitening: float = 0.0) -> dict[str, Tensor]:
    """Standardise the features in `groups` `[N, D_i]`, and return the map to their leading principal components.

    (features − `centre`) @ `projection` has mean 0 and the diagonal covariance `variances`, whose mean is 1. They are
    the components' own to the power 1 − `whitening`.
    """
    rows, group_variances = torch.cat(groups, 1), [group.var(0) for group in groups]
    # Without a floor, what hardly varies over real images, beside the rest of its layer, would be blown up.
    floored = [variance + _VARIANCE_FLOOR * variance.mean() + 1e-12 for variance in group_variances]
    centre, scale = rows.mean(0), torch.cat(floored).rsqrt()
    standardized = rows.sub_(centre).mul_(scale).div_((len(rows) - 1) ** 0.5)
    is_wide = len(rows) < rows.shape[1]  # then the Gram matrix of the images is the smaller one to decompose
    values, vectors = torch.linalg.eigh(gram_matrix(standardized if is_wide else standardized.T).double())
    numerical_rank = int((values > 1e-5 * values[-1]).sum())
    count = max(1, min(max_count, numerical_rank))
    values, vectors = values[-count:].clamp(min=1e-30), vectors[:, -count:]  # constant features have no variance at all
    if is_wide:
        vectors = standardized.T.double() @ vectors / values.sqrt()
    variances = values ** (1 - whitening)
    variances = variances / variances.mean()
    projection = scale[:, None] * (vectors * (variances / values).sqrt()).float()
    return {"centre": centre, "projection": projection, "variances": variances}


def expand_fd(mean: Tensor, covariance: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """Return FD to second order around the real moments, and the matrix G of its gradient.

    The real features have mean 0 and the diagonal covariance `variances` = s. With `covariance` = diag(s) + D, FD is
    |μ|² + ½ Σ Dij² / (si + sj). Half its gradient at a row f is μ + G(f − μ), over the number of rows. That is linear
    in the moments, so noisy estimates of them do not bias it.
    """
    difference = covariance - variances.diag()
    slope = difference / (variances[:, None] + variances)
    return mean @ mean + (slope * difference).sum() / 2, slope


def compute_exact_fd(mean: Tensor, covariance: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """Return FD and the matrix G of its gradient, as `expand_fd` does, but exactly: G = I − T, the transport map."""
    identity, deviations = torch.eye(len(mean), dtype=mean.dtype, device=mean.device), variances.sqrt()
    covariance = covariance + _RIDGE * identity
    values, vectors = torch.linalg.eigh(deviations[:, None] * covariance * deviations)
    roots, scaled = values.clamp(min=1e-30).sqrt(), deviations[:, None] * vectors
    fd = mean @ mean + covariance.trace() + variances.sum() - 2 * roots.sum()
    return fd, identity - scaled / roots @ scaled.T


class RunningMoments(nn.Module):
    """The moments of the samples in one feature space, in which real images have mean 0 and the diagonal `variances`.

    They change only in `update`, so the ranks and micro-batches of a step all see the same ones.
    """

    mean: Tensor
    covariance: Tensor
    variances: Tensor

    def __init__(self, initial_rows: Tensor, variances: Tensor, rows_per_step: int) -> None:
        """Begin with the moments of `initial_rows` `[N, D]`. Only enough `rows_per_step` allow the exact gradient."""
        super().__init__()
        initial = FeatureGaussian.fit(initial_rows, variances.device)
        self.register_buffer("mean", initial.mean)
        self.register_buffer("covariance", initial.covariance)
        self.register_buffer("variances", variances, persistent=False)
        self.is_exact = rows_per_step >= 2 * len(variances)
        self._rows: list[Tensor] = []
        self._gradient: tuple[Tensor, Tensor] | None = None  # FD and G, which all micro-batches of a step share

    def compute_loss(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return FD, and a loss on the features `rows` `[N, D]` that has half its gradient. Keep them for `update`."""
        detached = rows.detach().double()
        self._rows.append(detached)
        compute = compute_exact_fd if self.is_exact else expand_fd
        fd, slope = self._gradient = self._gradient or compute(self.mean, self.covariance, self.variances)
        gradient = self.mean + (detached - self.mean) @ slope
        return fd.float(), (rows * gradient.float()).sum(1).mean()

    def update(self) -> None:
        """Move the moments towards those of the rows since the last update, over all ranks."""
        rows = torch.cat(self._rows)
        self._rows, self._gradient = [], None
        # With a column of ones, one product holds the count, the sums and the second moments.
        padded = torch.nn.functional.pad(rows, (0, 1), value=1.0)
        sums = padded.T @ padded
        if ranks.get_world_size() > 1:  # it goes through the host
            sums = ranks.all_reduce_sum(sums).to(rows.device)
        n, mean = sums[-1, -1], sums[-1, :-1] / sums[-1, -1]
        self.mean.lerp_(mean, 1 - _FAST_DECAY)
        covariance = (sums[:-1, :-1] - n * mean.outer(mean)) / (n - 1)
        self.covariance.lerp_(covariance, 1 - (_FAST_DECAY if self.is_exact else _SLOW_DECAY))
