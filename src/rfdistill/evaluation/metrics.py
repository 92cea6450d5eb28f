"""FD, KID, precision and recall, with torch-fidelity's definitions and values, on the device and in bounded memory."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from rfdistill.evaluation.frechet import FeatureGaussian, GaussianTransport
from rfdistill.evaluation.uncertainty import Estimate, center_by_label
from rfdistill.runtime.hardware import full_precision

KID_SUBSET_SIZE = 1000
_KID_SEED = 2020  # torch-fidelity's
_NEIGHBOURS = 3  # the k of the k-nearest-neighbour balls of precision and recall
_TILE = 1250  # rows and columns of a distance matrix that are held at a time
_MAX_FLOAT64_IMAGES = 2500  # among so few, float32's rounding does not average out of KID


@dataclass(frozen=True, eq=False)
class ReferenceFeatures:
    """Holds the features `[N, D]` of real images, and scores the features of samples against them.

    What depends on the real images alone is computed once. A real value that repeats has neighbours at distance 0, so
    for precision, samples are near it if they are within `resolution` in each feature, on average.
    """

    resolution: ClassVar[float] = 0.0

    features: Tensor
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    # (sample count, KID subsets) → what `_measure_within_set` returns for the reference
    _within_reference: dict[tuple[int, int], tuple[Tensor, float]] = field(default_factory=dict, init=False)

    @cached_property
    def gaussian(self) -> FeatureGaussian:
        """The mean and covariance of these features."""
        return FeatureGaussian.fit(self.features, self.device)

    def compute_fd(self, features: Tensor) -> float:
        """Return the Fréchet distance between the samples' `features` and the reference."""
        return self._fit_transport(features).fd

    def estimate_fd(self, features: Tensor, labels: Tensor | None) -> Estimate:
        """Return the samples' Fréchet distance, with each image's influence on it, which gives its standard error.

        The samples' `labels` are fixed and not drawn at random, so their influence is centred within each label.
        """
        transport = self._fit_transport(features)
        with full_precision():
            sample_influence = transport.compute_influence(features)
            reference_influence = transport.compute_influence(self.features, of_reference=True)
        return Estimate(
            transport.fd, center_by_label(sample_influence, labels), center_by_label(reference_influence, None)
        )

    def measure_shrinkage_bias(self, features: Tensor, real: Tensor) -> float:
        """Return how much too low the FD of few `features` is, beside that of as many `real` examples' features.

        Few samples span few directions, so FD's cross term 2 tr √(ΣS) falls short by a share of itself, which `real`
        shows. Samples of less spread have a smaller cross term and lose less, so that blur would beat the truth.
        """

        def split(rows: Tensor) -> tuple[float, float]:
            fd, offset = self.compute_fd(rows), rows.mean(0) - self.features.mean(0)
            return fd, float(offset.square().sum() + rows.var(0).sum() + self.features.var(0).sum()) - fd

        (_, cross), (floor, real_cross) = split(features), split(real)
        return floor * (1 - cross / max(real_cross, 1e-12))

    def compute_kid_precision_recall(self, features: Tensor, kid_subsets: int) -> dict[str, Any]:
        """Return the `kid`, `precision` and `recall` of the samples' `features` against the reference.

        They are computed together because they read the same inner products, which are nearly all of their cost.
        """
        x, y = features.to(self.device), self.features.to(self.device)
        if max(len(x), len(y)) <= _MAX_FLOAT64_IMAGES:
            x, y = x.double(), y.double()
        size = min(KID_SUBSET_SIZE, len(x), len(y))
        x_subsets, y_subsets = (mask.to(self.device) for mask in _draw_kid_subsets(len(x), len(y), size, kid_subsets))
        precise, recalled = (torch.zeros(len(part), dtype=torch.bool, device=self.device) for part in (x, y))
        with full_precision():
            if (key := (len(x), kid_subsets)) not in self._within_reference:
                self._within_reference[key] = _measure_within_set(y, y_subsets)
            x_radii, xx_sum = _measure_within_set(x, x_subsets)
            y_radii, yy_sum = self._within_reference[key]
            if self.resolution:
                repeats = y_radii <= 1e-5 * y.square().sum(1)  # 0, but for rounding
                y_radii = y_radii.masked_fill(repeats, self.resolution**2 * y.shape[1])
            xy_sum = 0.0
            for rows, columns, products, distances in iter_distance_tiles(x, y):
                precise[rows] |= (distances <= y_radii[columns]).any(1)
                recalled[columns] |= (distances <= x_radii[rows, None]).any(0)
                xy_sum += float((x_subsets[:, rows] @ _kid_kernel(products, x.shape[1]) * y_subsets[:, columns]).sum())
        kid = ((xx_sum + yy_sum) / (size * (size - 1)) - 2 * xy_sum / size**2) / kid_subsets  # the unbiased MMD²
        return {"kid": kid, "precision": float(precise.float().mean()), "recall": float(recalled.float().mean())}

    def _fit_transport(self, features: Tensor) -> GaussianTransport:
        """Fit a Gaussian to the samples' `features`, and return its optimal transport to the reference's."""
        return GaussianTransport(FeatureGaussian.fit(features, self.device), self.gaussian)


def _draw_kid_subsets(samples: int, reference: int, size: int, count: int) -> tuple[Tensor, Tensor]:
    """Draw KID's `count` random subsets of `size` images, as 0/1 masks `[count, samples]` and `[count, reference]`."""
    random = np.random.RandomState(_KID_SEED)
    sample_masks, reference_masks = np.zeros((count, samples)), np.zeros((count, reference))
    for pair in zip(sample_masks, reference_masks, strict=True):
        for mask in pair:
            mask[random.choice(len(mask), size, replace=False)] = 1
    return torch.from_numpy(sample_masks), torch.from_numpy(reference_masks)


def _kid_kernel(products: Tensor, dimensions: int) -> Tensor:
    """Return KID's polynomial kernel (x·y / dimensions + 1)³ in float64. It overwrites float64 `products`."""
    return products.double().div_(dimensions).add_(1).pow_(3)


def iter_distance_tiles(x: Tensor, y: Tensor | None = None) -> Iterator[tuple[slice, slice, Tensor, Tensor]]:
    """Yield (rows, columns, inner products, squared distances) for each tile of the matrix of pairs of `x` and `y`.

    Without `y`, the pairs are within `x`, and only the tiles on and above the diagonal are yielded.
    """
    other = x if y is None else y
    squared_norms, other_squared_norms = (
        torch.cat([tile.square().sum(1) for tile in part.split(_TILE)]) for part in (x, other)
    )
    for top in range(0, len(x), _TILE):
        for left in range(top if y is None else 0, len(other), _TILE):
            rows, columns = slice(top, top + _TILE), slice(left, left + _TILE)
            products = x[rows] @ other[columns].T
            distances = (
                torch.add(other_squared_norms[columns], products, alpha=-2)
                .add_(squared_norms[rows, None])
                .clamp_(min=0)
            )
            yield rows, columns, products, distances


def _measure_within_set(x: Tensor, subsets: Tensor) -> tuple[Tensor, float]:
    """Return what precision, recall and KID need from the pairs within one set of features `x`.

    That is each point's squared distance to its third nearest neighbour, and the sum of KID's kernel over the pairs of
    distinct points in each of the `subsets` (0/1 masks `[count, N]`).
    """
    nearest, kernel_sum = x.new_full((len(x), _NEIGHBOURS + 1), torch.inf), 0.0

    def update_nearest(rows: slice, distances: Tensor) -> None:
        """Merge a tile of `distances` into the smallest distances seen so far for these `rows`."""
        closest = distances.topk(min(_NEIGHBOURS + 1, distances.shape[1]), largest=False).values
        nearest[rows] = torch.cat([nearest[rows], closest], 1).topk(_NEIGHBOURS + 1, largest=False).values

    for rows, columns, products, distances in iter_distance_tiles(x):
        update_nearest(rows, distances)
        kernel = _kid_kernel(products, x.shape[1])
        if rows == columns:
            kernel.fill_diagonal_(0)
            copies = 1
        else:  # this tile stands for its mirror image too
            update_nearest(columns, distances.T)
            copies = 2
        kernel_sum += copies * float((subsets[:, rows] @ kernel * subsets[:, columns]).sum())
    return nearest[:, -1], kernel_sum


def small_sample_warning(samples: int, reference: int, dimensions: int) -> str | None:
    """Return a warning if there are too few samples or reference images to trust FD and KID, else None."""
    if min(samples, reference) >= max(KID_SUBSET_SIZE, dimensions):
        return None
    return (
        f"{samples} samples against {reference} real examples in {dimensions} dimensions are few: FD is biased "
        f"upwards, and KID comes from subsets of {min(KID_SUBSET_SIZE, samples, reference)}, so it is noisy. "
        "Compare these scores with their floor and with each other only."
    )
