"""Principal components of real images' features, in which matching compares means and covariances."""

import torch
from torch import Tensor

from rfdistill.evaluation.frechet import gram_matrix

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
