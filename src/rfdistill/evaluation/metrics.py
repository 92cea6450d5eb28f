"""FD, KID, precision and recall, with torch-fidelity's definitions and values, on the device and in bounded memory."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rfdistill.evaluation.frechet import Gaussian, Transport, gram
from rfdistill.evaluation.uncertainty import Estimate, centred
from rfdistill.runtime.hardware import full_precision

KID_SUBSET_SIZE = 1000
_KID_SEED = 2020  # torch-fidelity's
_NEIGHBOUR = 3
_TILE = 1250


@dataclass(frozen=True, eq=False)
class Reference:
    """The features `[N, d]` of real images. What depends on them alone is computed once."""

    features: Tensor
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    _within: dict[bytes, float] = field(default_factory=dict, init=False)

    @cached_property
    def gaussian(self) -> Gaussian:
        return Gaussian.of(self.features, self.device)

    def fd(self, features: Tensor) -> float:
        return self._transport(features).fd

    def estimate(self, features: Tensor, labels: Tensor | None) -> Estimate:
        """The samples' labels are fixed and not drawn, so their influence is centred within each."""
        transport = self._transport(features)
        with full_precision():
            own, theirs = transport.influence(features), transport.influence(self.features, of_reference=True)
        return Estimate(transport.fd, centred(own, labels), centred(theirs, None))

    def scores(self, features: Tensor, kid_subsets: int) -> dict[str, Any]:
        """All but FD."""
        with full_precision():
            precision, recall = self._coverage(features)
        return {"kid": self._kid(features, kid_subsets), "precision": precision, "recall": recall}

    def _transport(self, features: Tensor) -> Transport:
        return Transport(Gaussian.of(features, self.device), self.gaussian)

    def _kid(self, features: Tensor, subsets: int) -> float:
        """The unbiased MMD² under the kernel (x·y/d + 1)³, averaged over subsets."""
        size, random, total = (
            min(KID_SUBSET_SIZE, len(features), len(self.features)),
            np.random.RandomState(_KID_SEED),
            0.0,
        )

        def kernel(products: Tensor) -> Tensor:
            return products.div_(features.shape[1]).add_(1).pow_(3)

        def within(rows: Tensor) -> float:
            values = kernel(gram(rows))
            return float(values.sum() - values.trace()) / (size * (size - 1))

        for _ in range(subsets):
            own, theirs = (random.choice(len(part), size, replace=False) for part in (features, self.features))
            x, y = features[own].to(self.device, torch.float64), self.features[theirs].to(self.device, torch.float64)
            if theirs.tobytes() not in self._within:
                self._within[theirs.tobytes()] = within(y)
            total += within(x) + self._within[theirs.tobytes()] - 2 * float(kernel(x @ y.T).mean())
        return total / subsets

    @cached_property
    def _radii(self) -> Tensor:
        return _radii(self.features.to(self.device))

    def _coverage(self, features: Tensor) -> tuple[float, float]:
        """The shares of each set that lie within some point's radius in the other."""
        x, y = features.to(self.device), self.features.to(self.device)
        radii = _radii(x)
        precise, recalled = (torch.zeros(len(part), dtype=torch.bool, device=self.device) for part in (x, y))
        for rows, columns, distances in squared_distances(x, y):
            precise[rows] |= (distances <= self._radii[columns]).any(1)
            recalled[columns] |= (distances <= radii[rows, None]).any(0)
        return float(precise.float().mean()), float(recalled.float().mean())


def squared_distances(x: Tensor, y: Tensor | None = None) -> Iterator[tuple[slice, slice, Tensor]]:
    """Tile by tile. Without `y`, those within `x`, on and above the diagonal."""
    other = x if y is None else y
    lengths, others = (torch.cat([tile.square().sum(1) for tile in part.split(_TILE)]) for part in (x, other))
    for top in range(0, len(x), _TILE):
        for left in range(top if y is None else 0, len(other), _TILE):
            rows, columns = slice(top, top + _TILE), slice(left, left + _TILE)
            tile = torch.addmm(others[columns], x[rows], other[columns].T, alpha=-2)
            yield rows, columns, tile.add_(lengths[rows, None]).clamp_(min=0)


def _radii(x: Tensor) -> Tensor:
    """The squared distance to each point's third neighbour."""
    nearest = x.new_full((len(x), _NEIGHBOUR + 1), torch.inf)

    def meet(rows: slice, distances: Tensor) -> None:
        closest = distances.topk(min(_NEIGHBOUR + 1, distances.shape[1]), largest=False).values
        nearest[rows] = torch.cat([nearest[rows], closest], 1).topk(_NEIGHBOUR + 1, largest=False).values

    for rows, columns, distances in squared_distances(x):
        meet(rows, distances)
        if rows != columns:
            meet(columns, distances.T)
    return nearest[:, -1]


def bias_warning(samples: int, reference: int, dimensions: int) -> str | None:
    if min(samples, reference) >= max(KID_SUBSET_SIZE, dimensions):
        return None
    return (
        f"{samples} samples against {reference} real images in {dimensions} dimensions are few: FD is biased "
        f"upwards, and KID comes from subsets of {min(KID_SUBSET_SIZE, samples, reference)}, so it is noisy. "
        "Compare these scores with their floor and with each other only."
    )
