"""Distances between two clouds of points `[n, d]`."""

import torch
from torch import Tensor


def sliced_w2_squared(a: Tensor, b: Tensor) -> float:
    """Over 32 evenly spaced directions of the plane."""
    angles = torch.arange(32, dtype=a.dtype) * torch.pi / 32
    directions = torch.stack([angles.cos(), angles.sin()])
    # On a line, transport pairs equal quantiles. Those of both clouds are constant between these levels.
    levels = torch.cat([torch.arange(len(cloud) + 1, dtype=torch.float64) / len(cloud) for cloud in (a, b)]).unique()
    middles = (levels[1:] + levels[:-1]) / 2
    first, second = (
        (cloud @ directions).sort(0).values[(middles * len(cloud)).long().clamp(max=len(cloud) - 1)] for cloud in (a, b)
    )
    return float(levels.diff() @ (first - second).double().square().mean(1))


def mmd_squared(a: Tensor, b: Tensor, bandwidth: float = 1.0) -> float:
    """With a Gaussian kernel. The biased form, which is never negative."""

    def kernel(x: Tensor, y: Tensor) -> Tensor:
        return torch.cdist(x, y).square_().div_(-2 * bandwidth**2).exp_().mean()

    return float(kernel(a, a) + kernel(b, b) - 2 * kernel(a, b))


def mode_mass_error(points: Tensor, means: Tensor) -> float:
    """Total variation between equal shares and the shares of the points nearest each mean."""
    shares = torch.bincount(torch.cdist(points, means).argmin(1), minlength=len(means)) / len(points)
    return float((shares - 1 / len(means)).abs().sum() / 2)


def covariance_error(a: Tensor, b: Tensor) -> float:
    """In Frobenius norm, relative to that of b."""
    return float(torch.linalg.norm(a.T.cov() - b.T.cov()) / torch.linalg.norm(b.T.cov()))
