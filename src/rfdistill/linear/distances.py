"""Distances between two sets of points `[n, d]`, such as generated and real samples."""

import torch
from torch import Tensor


def sliced_w2_squared(a: Tensor, b: Tensor) -> float:
    """Return the squared sliced Wasserstein-2 distance between two sets of points in the plane.

    It is the mean of the exact one-dimensional W₂² over 32 evenly spaced directions, so nothing in it is random.

    Args:
        a: Points `[n, 2]`.
        b: Points `[m, 2]` of the same dtype. The two counts may differ.

    Returns:
        The squared distance: |c|²/2 if one set is the other shifted by c.

    Example:
        >>> round(sliced_w2_squared(torch.zeros(3, 2), torch.ones(5, 2)), 4)
        1.0
    """
    angles = torch.arange(32, dtype=a.dtype) * torch.pi / 32
    directions = torch.stack([angles.cos(), angles.sin()])
    # On a line, transport pairs equal quantiles. Those of both clouds are constant between these levels.
    levels = torch.cat([torch.arange(len(cloud) + 1, dtype=torch.float64) / len(cloud) for cloud in (a, b)]).unique()
    middles = (levels[1:] + levels[:-1]) / 2
    quantiles_a, quantiles_b = (
        (cloud @ directions).sort(0).values[(middles * len(cloud)).long().clamp(max=len(cloud) - 1)] for cloud in (a, b)
    )
    return float(levels.diff() @ (quantiles_a - quantiles_b).double().square().mean(1))


def mmd_squared(a: Tensor, b: Tensor, bandwidth: float = 1.0) -> float:
    """Return the squared maximum mean discrepancy (MMD) between two sets of points, with a Gaussian kernel.

    This is the biased estimate, which is never negative. Time and memory are quadratic in the number of points.

    Args:
        a: Points `[n, d]`.
        b: Points `[m, d]`.
        bandwidth: The h of the kernel exp(−|x − y|²/(2h²)).

    Returns:
        A number from 0, for equal sets, to 2.

    Example:
        >>> round(mmd_squared(torch.zeros(3, 1), torch.ones(5, 1)), 3)  # 2 − 2·exp(−1/2)
        0.787
    """

    def mean_kernel(x: Tensor, y: Tensor) -> Tensor:
        """Return the mean of the Gaussian kernel over all pairs of a point of `x` and a point of `y`."""
        return torch.cdist(x, y).square_().div_(-2 * bandwidth**2).exp_().mean()

    return float(mean_kernel(a, a) + mean_kernel(b, b) - 2 * mean_kernel(a, b))


def mode_mass_error(points: Tensor, means: Tensor) -> float:
    """Return how unevenly the points cover the equally likely modes of a mixture.

    Each point counts for the mode that is nearest to it.

    Args:
        points: Samples `[n, d]`.
        means: The centres `[K, d]` of the modes.

    Returns:
        The total variation distance between the modes' shares of the points and equal shares, from 0 to 1 − 1/K.

    Example:
        >>> means = torch.tensor([[-1.0], [1.0]])
        >>> mode_mass_error(torch.tensor([[-1.0], [0.9], [1.0], [1.1]]), means)
        0.25
    """
    shares = torch.bincount(torch.cdist(points, means).argmin(1), minlength=len(means)) / len(points)
    return float((shares - 1 / len(means)).abs().sum() / 2)


def covariance_error(a: Tensor, b: Tensor) -> float:
    """Return the relative error of one set's sample covariance against that of another.

    Args:
        a: The points `[n, d]` to score.
        b: The reference points `[m, d]`.

    Returns:
        |cov(a) − cov(b)| / |cov(b)|, in Frobenius norm.

    Example:
        >>> real = torch.eye(2)
        >>> round(covariance_error(2 * real, real), 4)
        3.0
    """
    return float(torch.linalg.norm(a.T.cov() - b.T.cov()) / torch.linalg.norm(b.T.cov()))
