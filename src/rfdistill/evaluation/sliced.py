"""The sliced Wasserstein distance, which sees more of a distribution than its mean and covariance."""

import torch
from torch import Tensor

from rfdistill.evaluation.metrics import ReferenceFeatures
from rfdistill.evaluation.uncertainty import Estimate, center_by_label
from rfdistill.evaluation.vectors import NEARLY_CONSTANT
from rfdistill.flow import keys

_DIRECTIONS = 256


class SlicedReference(ReferenceFeatures):
    """Real examples' features, whose distance to samples is the squared sliced W₂ and not the Fréchet distance."""

    resolution = NEARLY_CONSTANT

    def compute_fd(self, features: Tensor) -> float:
        """Return the squared W₂ between the samples' `features` and the reference, averaged over fixed directions."""
        return self.estimate_fd(features, None).value

    def estimate_fd(self, features: Tensor, labels: Tensor | None) -> Estimate:
        """Return that distance, with each example's influence on it."""
        directions = torch.randn(features.shape[1], _DIRECTIONS, generator=keys.make_generator(("sliced",))).double()
        samples, real = (
            (rows.double() @ (directions / directions.norm(dim=0))).T for rows in (features, self.features)
        )
        (cost, sample_influence), (other_cost, real_influence) = _transport(samples, real), _transport(real, samples)
        value = cost if len(features) >= len(self.features) else other_cost  # from the finer grid of quantiles
        return Estimate(value, center_by_label(sample_influence, labels), center_by_label(real_influence, None))


def _transport(source: Tensor, target: Tensor) -> tuple[float, Tensor]:
    """Return the mean cost of moving each line of `source` `[lines, N]` to `target`, and each point's influence on it.

    That influence is Kantorovich's potential: the integral of 2·(x − T(x)), where T matches quantiles.
    """
    points, order = source.sort(1)
    quantiles = ((torch.arange(source.shape[1]) + 0.5) * target.shape[1] / source.shape[1]).long()
    gaps = points - target.sort(1).values[:, quantiles]
    potential = torch.nn.functional.pad(torch.cumulative_trapezoid(2 * gaps, points), (1, 0))
    return float(gaps.square().mean()), potential.gather(1, order.argsort(1)).mean(0)
