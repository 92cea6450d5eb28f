"""FD, KID, precision and recall, with torch-fidelity's definitions and values, on the device and in bounded memory."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rfdistill.evaluation.frechet import FeatureGaussian, GaussianTransport
from rfdistill.evaluation.uncertainty import Estimate, center_by_label
from rfdistill.runtime.hardware import full_precision

KID_SUBSET_SIZE = 1000
_KID_SEED = 2020  # torch-fidelity's
_NEIGHBOUR = 3
_TILE = 1250
_FEW = 2500  # images, among which float32's rounding does not yet average out of KID


@dataclass(frozen=True, eq=False)
class ReferenceFeatures:
    """The features `[N, d]` of real images. What depends on them alone is computed once."""

    features: Tensor
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    _within: dict[tuple[int, int], tuple[Tensor, float]] = field(default_factory=dict, init=False)

    @cached_property
    def gaussian(self) -> FeatureGaussian:
        return FeatureGaussian.fit(self.features, self.device)

    def compute_fd(self, features: Tensor) -> float:
        return self._transport(features).fd

    def estimate_fd(self, features: Tensor, labels: Tensor | None) -> Estimate:
        """The samples' labels are fixed and not drawn, so their influence is centred within each."""
        transport = self._transport(features)
        with full_precision():
            own, theirs = transport.influence(features), transport.influence(self.features, of_reference=True)
        return Estimate(transport.fd, center_by_label(own, labels), center_by_label(theirs, None))

    def compute_kid_precision_recall(self, features: Tensor, kid_subsets: int) -> dict[str, Any]:
        """All but FD. They read the same inner products, which are nearly all of their cost."""
        x, y = features.to(self.device), self.features.to(self.device)
        if max(len(x), len(y)) <= _FEW:
            x, y = x.double(), y.double()
        size = min(KID_SUBSET_SIZE, len(x), len(y))
        own, theirs = (members.to(self.device) for members in _subsets(len(x), len(y), size, kid_subsets))
        precise, recalled = (torch.zeros(len(part), dtype=torch.bool, device=self.device) for part in (x, y))
        with full_precision():
            if (key := (len(x), kid_subsets)) not in self._within:
                self._within[key] = _within(y, theirs)
            (radii, within), (their_radii, their_within), across = _within(x, own), self._within[key], 0.0
            for rows, columns, products, distances in iter_distance_tiles(x, y):
                precise[rows] |= (distances <= their_radii[columns]).any(1)
                recalled[columns] |= (distances <= radii[rows, None]).any(0)
                across += float((own[:, rows] @ _kernel(products, x.shape[1]) * theirs[:, columns]).sum())
        kid = ((within + their_within) / (size * (size - 1)) - 2 * across / size**2) / kid_subsets  # the unbiased MMD²
        return {"kid": kid, "precision": float(precise.float().mean()), "recall": float(recalled.float().mean())}

    def _transport(self, features: Tensor) -> GaussianTransport:
        return GaussianTransport(FeatureGaussian.fit(features, self.device), self.gaussian)


def _subsets(samples: int, reference: int, size: int, count: int) -> tuple[Tensor, Tensor]:
    """For each of the two sets, `[count, N]` with 1 for the members of each of KID's subsets."""
    random = np.random.RandomState(_KID_SEED)
    own, theirs = np.zeros((count, samples)), np.zeros((count, reference))
    for pair in zip(own, theirs, strict=True):
        for members in pair:
            members[random.choice(len(members), size, replace=False)] = 1
    return torch.from_numpy(own), torch.from_numpy(theirs)


def _kernel(products: Tensor, dimensions: int) -> Tensor:
    return products.double().div_(dimensions).add_(1).pow_(3)


def iter_distance_tiles(x: Tensor, y: Tensor | None = None) -> Iterator[tuple[slice, slice, Tensor, Tensor]]:
    """Inner products and squared distances. Without `y`, those within `x`, on and above the diagonal."""
    other = x if y is None else y
    lengths, others = (torch.cat([tile.square().sum(1) for tile in part.split(_TILE)]) for part in (x, other))
    for top in range(0, len(x), _TILE):
        for left in range(top if y is None else 0, len(other), _TILE):
            rows, columns = slice(top, top + _TILE), slice(left, left + _TILE)
            products = x[rows] @ other[columns].T
            distances = torch.add(others[columns], products, alpha=-2).add_(lengths[rows, None]).clamp_(min=0)
            yield rows, columns, products, distances


def _within(x: Tensor, members: Tensor) -> tuple[Tensor, float]:
    """The squared distance to each point's third neighbour, and the kernel's sum over the pairs in each subset."""
    nearest, total = x.new_full((len(x), _NEIGHBOUR + 1), torch.inf), 0.0

    def meet(rows: slice, distances: Tensor) -> None:
        closest = distances.topk(min(_NEIGHBOUR + 1, distances.shape[1]), largest=False).values
        nearest[rows] = torch.cat([nearest[rows], closest], 1).topk(_NEIGHBOUR + 1, largest=False).values

    for rows, columns, products, distances in iter_distance_tiles(x):
        meet(rows, distances)
        kernel = _kernel(products, x.shape[1])
        if rows == columns:
            kernel.fill_diagonal_(0)
        else:
            meet(columns, distances.T)
        total += (1 + (rows != columns)) * float((members[:, rows] @ kernel * members[:, columns]).sum())
    return nearest[:, -1], total


def bias_warning(samples: int, reference: int, dimensions: int) -> str | None:
    if min(samples, reference) >= max(KID_SUBSET_SIZE, dimensions):
        return None
    return (
        f"{samples} samples against {reference} real images in {dimensions} dimensions are few: FD is biased "
        f"upwards, and KID comes from subsets of {min(KID_SUBSET_SIZE, samples, reference)}, so it is noisy. "
        "Compare these scores with their floor and with each other only."
    )
