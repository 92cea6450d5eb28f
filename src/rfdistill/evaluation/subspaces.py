"""A Fréchet distance for few examples in many dimensions, which does not favour samples that vary too little.

Two sets of n draws from one Gaussian in D dimensions have an FD of about D²/2n, and shrinking one of them by the share
D/4n lowers it. In k ≪ n dimensions that share is negligible, so the FD is averaged over random subspaces of k.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from rfdistill.evaluation.metrics import ReferenceFeatures
from rfdistill.evaluation.uncertainty import Estimate
from rfdistill.evaluation.vectors import NEARLY_CONSTANT
from rfdistill.flow import keys

_ROWS_PER_DIMENSION = 32  # which leaves a shrinkage of under 1%
_SUBSPACES = 32


@dataclass(frozen=True, eq=False)
class SubspaceReference(ReferenceFeatures):
    """Real examples' standardised features, whose distance to samples is the FD in subspaces that they can fill.

    It is scaled by D/k, which makes it the FD itself for a shift or a change of scale. With enough rows it is the FD.
    """

    resolution: ClassVar[float] = NEARLY_CONSTANT

    def compute_fd(self, features: Tensor) -> float:
        """Return the distance between the samples' `features` and the reference."""
        return sum(weight * real.compute_fd(samples) for weight, real, samples in self._iter_projections(features))

    def estimate_fd(self, features: Tensor, labels: Tensor | None) -> Estimate:
        """Return that distance, with each example's influence on it."""
        value, sample_influence, real_influence = 0.0, torch.zeros(()), torch.zeros(())
        for weight, real, samples in self._iter_projections(features):
            part = real.estimate_fd(samples, labels)
            value += weight * part.value
            sample_influence = sample_influence + weight * part.samples
            real_influence = real_influence + weight * part.reference
        return Estimate(value, sample_influence, real_influence)

    @cached_property
    def _whole(self) -> ReferenceFeatures:
        """The reference with the plain FD."""
        return ReferenceFeatures(self.features, self.device)

    @cached_property
    def _effective_dimensions(self) -> float:
        """(Σσ)²/Σσ² over the reference's principal axes: the D on which the bias of FD depends."""
        deviations = self._whole.gaussian.principal_axes[0]
        return float(deviations.sum().square() / deviations.square().sum()) if len(deviations) else 0.0

    def _iter_projections(self, features: Tensor) -> Iterator[tuple[float, ReferenceFeatures, Tensor]]:
        """Yield the weight of each subspace, and the reference and the samples' `features` in it."""
        dimensions = features.shape[1]
        size = max(2, min(len(features), len(self.features)) // _ROWS_PER_DIMENSION)
        if dimensions <= size or self._effective_dimensions <= size:
            yield 1.0, self._whole, features
            return
        generator = keys.make_generator(("subspaces",))
        real, samples = (rows.to(self.device, torch.float64) for rows in (self.features, features))
        for _ in range(_SUBSPACES):
            basis = torch.linalg.qr(torch.randn(dimensions, size, generator=generator).double()).Q.to(self.device)
            yield dimensions / size / _SUBSPACES, ReferenceFeatures(real @ basis, self.device), samples @ basis
