"""The Fréchet distance between the Gaussians of two sets of features, and each image's influence on it.

With L·Lᵀ the reference's covariance and λ the eigenvalues of Lᵀ·Σ·L, FD = |μ − μ_ref|² + tr Σ + tr Σ_ref − 2·Σ√λ.
The reference is factored once, so a comparison takes one symmetric eigendecomposition.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

_ROWS = 2000  # at a time, so that memory does not grow with the features in float64
_RANK = 1e-13  # of the largest eigenvalue: anything less is rounding


def iter_blocks(features: Tensor, device: torch.device) -> Iterator[Tensor]:
    return (block.to(device, torch.float64) for block in features.split(_ROWS))


def gram_matrix(rows: Tensor, parts: int = 4) -> Tensor:
    """rows·rowsᵀ, for little more than half the work."""
    result = rows.new_empty(len(rows), len(rows))
    step = -(-len(rows) // parts)
    for start in range(0, len(rows), step):
        end = start + step
        result[start:end, start:] = band = rows[start:end] @ rows[start:].T
        result[end:, start:end] = band[:, step:].T
    return result


@dataclass(frozen=True, eq=False)
class FeatureGaussian:
    mean: Tensor
    covariance: Tensor

    @classmethod
    def fit(cls, features: Tensor, device: torch.device) -> "FeatureGaussian":
        mean = torch.stack([block.sum(0) for block in iter_blocks(features, device)]).sum(0) / len(features)
        covariance = mean.new_zeros(len(mean), len(mean))
        for block in iter_blocks(features, device):
            covariance += gram_matrix((block - mean).T)
        return cls(mean, covariance / (len(features) - 1))

    @cached_property
    def axes(self) -> tuple[Tensor, Tensor]:
        """The principal deviations that are not 0, and their directions."""
        values, vectors = torch.linalg.eigh(self.covariance)
        kept = values > _RANK * values[-1]
        return values[kept].sqrt(), vectors[:, kept]


@dataclass(frozen=True, eq=False)
class GaussianTransport:
    """The cheapest linear map between two Gaussians."""

    samples: FeatureGaussian
    reference: FeatureGaussian

    @cached_property
    def _spectrum(self) -> tuple[Tensor, Tensor]:
        """√λ and its vectors."""
        deviations, directions = self.reference.axes
        root = directions * deviations
        values, vectors = torch.linalg.eigh(root.T @ self.samples.covariance @ root)
        kept = values > (_RANK / 100 * values[-1].clamp(min=0) if len(values) else 0)
        return values[kept].sqrt(), vectors[:, kept]

    @property
    def fd(self) -> float:
        shift = self.samples.mean - self.reference.mean
        traces = self.samples.covariance.trace() + self.reference.covariance.trace()
        return max(float(shift @ shift + traces - 2 * self._spectrum[0].sum()), 0.0)  # equal sets can round to below 0

    @cached_property
    def forward(self) -> Tensor:
        """F, such that T = F·Fᵀ carries the samples' covariance to the reference's."""
        (deviations, directions), (roots, vectors) = self.reference.axes, self._spectrum
        return directions @ (deviations[:, None] * vectors / roots.sqrt())

    @cached_property
    def backward(self) -> Tensor:
        """The same for the way back."""
        (deviations, directions), (roots, vectors) = self.reference.axes, self._spectrum
        return directions @ (vectors * roots.sqrt() / deviations[:, None])

    def influence(self, features: Tensor, of_reference: bool = False) -> Tensor:
        """ψ, such that FD moves with the mean of ψ when that set is drawn again (the delta method).

        With c = x − μ: ψ = 2(μ − μ_other)·c + |c|² − cᵀTc.
        """
        own, other = (self.reference, self.samples) if of_reference else (self.samples, self.reference)
        # The one costly product. An error bar needs no more digits than float32 has.
        factor, shift = (self.backward if of_reference else self.forward).float(), own.mean - other.mean
        centred = (block - own.mean for block in iter_blocks(features, shift.device))
        return torch.cat(
            [2 * c @ shift + c.square().sum(1) - (c.float() @ factor).square().sum(1) for c in centred]
        ).cpu()
