"""Keeping matching from undoing what guidance does: tying samples to their condition more than real examples are.

FD pulls a guided model's samples back to real ones, whose condition is less plain to see. A linear readout of the
condition from the samples' features pulls the other way.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

_RIDGE = 0.02  # on features of about unit variance: a readout with large weights would be easy to please


def pool_rows(spaces: list[Tensor], count: int) -> Tensor:
    """Return the rows of `count` samples in several feature `spaces` as one vector each, averaged over places."""
    return torch.cat([rows.view(count, -1, rows.shape[1]).mean(1) for rows in spaces], 1)


@dataclass(frozen=True, eq=False)
class ConditionReadout:
    """A ridge regression from the features of real examples, whose mean is 0, to their conditions' components.

    `explained` is the variance of those components that it explains there.
    """

    weights: Tensor
    explained: Tensor

    def compute_loss(self, features: Tensor, conditions: Tensor) -> Tensor:
        """Return minus the variance of `conditions` that the samples' `features` explain, over real examples'."""
        with torch.autocast(features.device.type, enabled=False):
            return -_measure_explained(features @ self.weights, conditions) / self.explained


@torch.no_grad()
def fit_readout(batches: Iterable[tuple[Tensor, Tensor]]) -> dict[str, Tensor]:
    """Return the tensors of a `ConditionReadout`, from batches of real examples' features and their conditions'."""
    features, conditions = (torch.cat([part.cpu() for part in parts]).double() for parts in zip(*batches, strict=True))
    gram = features.T @ features + _RIDGE * len(features) * torch.eye(features.shape[1])
    weights = torch.linalg.solve(gram, features.T @ conditions)
    explained = _measure_explained(features @ weights, conditions).clamp(min=1e-6)
    return {"weights": weights.float(), "explained": explained.float()}


def _measure_explained(predictions: Tensor, targets: Tensor) -> Tensor:
    """Return by how much `predictions` lower the mean squared error on `targets`, against predicting 0."""
    return (predictions * (2 * targets - predictions)).sum(1).mean()
