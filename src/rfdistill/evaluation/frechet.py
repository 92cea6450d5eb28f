"""The Fréchet distance between the Gaussians of two sets of features, and each image's influence on it.

With L·Lᵀ the reference's covariance and λ the eigenvalues of Lᵀ·Σ·L, FD = |μ − μ_ref|² + tr Σ + tr Σ_ref − 2·Σ√λ.
The reference is factored once, so a comparison takes one symmetric eigendecomposition.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

_BLOCK_ROWS = 2000  # only this many are in float64 at a time, so that memory stays bounded
_RANK_TOLERANCE = 1e-13  # an eigenvalue below this fraction of the largest is rounding error


def iter_blocks(features: Tensor, device: torch.device) -> Iterator[Tensor]:
    """Yield the rows of `features` in blocks of bounded size, each in float64 on `device`."""
    return (block.to(device, torch.float64) for block in features.split(_BLOCK_ROWS))


def gram_matrix(rows: Tensor, parts: int = 4) -> Tensor:
    """Return rows·rowsᵀ, for little more than half the work, by computing `parts` upper bands and mirroring them."""
    result = rows.new_empty(len(rows), len(rows))
    step = -(-len(rows) // parts)
    for start in range(0, len(rows), step):
        end = start + step
        result[start:end, start:] = band = rows[start:end] @ rows[start:].T
        result[end:, start:end] = band[:, step:].T
    return result


@dataclass(frozen=True, eq=False)
class FeatureGaussian:
    """The mean `[D]` and covariance `[D, D]` of a set of features, in float64."""

    mean: Tensor
    covariance: Tensor

    @classmethod
    def fit(cls, features: Tensor, device: torch.device) -> "FeatureGaussian":
        """Estimate the mean and the unbiased covariance of `features` `[N, D]`."""
        mean = torch.stack([block.sum(0) for block in iter_blocks(features, device)]).sum(0) / len(features)
        covariance = mean.new_zeros(len(mean), len(mean))
        for block in iter_blocks(features, device):
            covariance += gram_matrix((block - mean).T)
        return cls(mean, covariance / (len(features) - 1))

    @cached_property
    def principal_axes(self) -> tuple[Tensor, Tensor]:
        """The non-zero standard deviations `[K]` along the covariance's principal axes, and those axes `[D, K]`."""
        values, vectors = torch.linalg.eigh(self.covariance)
        kept = values > _RANK_TOLERANCE * values[-1]
        return values[kept].sqrt(), vectors[:, kept]


@dataclass(frozen=True, eq=False)
class GaussianTransport:
    """The optimal transport between the samples' Gaussian and the reference's. Its cost is the Fréchet distance."""

    samples: FeatureGaussian
    reference: FeatureGaussian

    @cached_property
    def _spectrum(self) -> tuple[Tensor, Tensor]:
        """The square roots of the non-zero eigenvalues of Lᵀ·Σ·L, and their eigenvectors.

        L·Lᵀ is the reference's covariance, and Σ the samples'.
        """
        stds, directions = self.reference.principal_axes
        root = directions * stds
        values, vectors = torch.linalg.eigh(root.T @ self.samples.covariance @ root)
        kept = values > (_RANK_TOLERANCE / 100 * values[-1].clamp(min=0) if len(values) else 0)
        return values[kept].sqrt(), vectors[:, kept]

    @property
    def fd(self) -> float:
        """The Fréchet distance between the two Gaussians, squared as in FID."""
        shift = self.samples.mean - self.reference.mean
        traces = self.samples.covariance.trace() + self.reference.covariance.trace()
        return max(float(shift @ shift + traces - 2 * self._spectrum[0].sum()), 0.0)  # equal sets can round to below 0

    @cached_property
    def _to_reference(self) -> Tensor:
        """The factor F of the transport map T = F·Fᵀ that carries the samples' covariance to the reference's."""
        (stds, directions), (roots, vectors) = self.reference.principal_axes, self._spectrum
        return directions @ (stds[:, None] * vectors / roots.sqrt())

    @property
    def matrix(self) -> Tensor:
        """The transport map T `[D, D]` that carries the samples' covariance to the reference's."""
        return self._to_reference @ self._to_reference.T

    @cached_property
    def _to_samples(self) -> Tensor:
        """The factor F of the transport map T = F·Fᵀ that carries the reference's covariance to the samples'."""
        (stds, directions), (roots, vectors) = self.reference.principal_axes, self._spectrum
        return directions @ (vectors * roots.sqrt() / stds[:, None])

    def compute_influence(self, features: Tensor, of_reference: bool = False) -> Tensor:
        """Return each image's influence ψ `[N]` on FD, from the samples' `features`, or the reference's.

        FD moves with the mean of ψ when that set is drawn again (the delta method). With c = x − μ and T the transport
        map to the other set, ψ = 2(μ − μ_other)·c + |c|² − cᵀTc.
        """
        gaussian, other = (self.reference, self.samples) if of_reference else (self.samples, self.reference)
        shift = gaussian.mean - other.mean
        # The one costly product. An error bar needs no more digits than float32 has.
        factor = (self._to_samples if of_reference else self._to_reference).float()
        centred = (block - gaussian.mean for block in iter_blocks(features, shift.device))
        return torch.cat(
            [2 * c @ shift + c.square().sum(1) - (c.float() @ factor).square().sum(1) for c in centred]
        ).cpu()
