"""Standard errors from each image's influence on a score (the delta method)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtr, stdtrit
from torch import Tensor

from rfdistill.results.rows import SIGNIFICANT_STDERRS

EstimateRecord = tuple[float, list[float], list[float]]

_NO_BOUND = 1e3


@dataclass(frozen=True, eq=False)
class Estimate:
    """A score's `value`, with the influence on it of each sample and each reference image, for its standard errors.

    The value moves with the mean of `samples` when the noise is drawn again, and with that of `reference` when the real
    images are. Estimates on the same noise and images subtract image by image, which gives a paired standard error.
    """

    value: float
    samples: Tensor
    reference: Tensor

    def __sub__(self, other: "Estimate") -> "Estimate":
        """Return the paired difference of two estimates that share their noise and reference images."""
        return Estimate(self.value - other.value, self.samples - other.samples, self.reference - other.reference)

    def __neg__(self) -> "Estimate":
        return Estimate(-self.value, -self.samples, -self.reference)

    def pool_reference(self, groups: np.ndarray | None) -> "Estimate":
        """Return the estimate with one influence for each of the reference's `groups`, which alone are independent.

        Few groups say little of their own spread, so the influences are widened as Student's t is.
        """
        if groups is None:
            return self
        index = torch.from_numpy(np.unique(groups, return_inverse=True)[1])
        sums = torch.bincount(index, (self.reference - self.reference.mean()).double())
        if len(sums) < 2:  # nothing can be told from one group, however large a change is
            return Estimate(self.value, self.samples, _NO_BOUND * self.reference)
        widening = stdtrit(len(sums) - 1, ndtr(SIGNIFICANT_STDERRS)) / SIGNIFICANT_STDERRS
        return Estimate(self.value, self.samples, sums * (widening * len(sums) / len(index)))

    def pair_with_reference(self, period: int) -> "Estimate":
        """Return the estimate for samples of which the i-th has the condition of reference example i mod `period`.

        Such a sample and its example move together, so their influences are one, and largely cancel.
        """
        positions, count = torch.arange(len(self.samples)) % period, len(self.reference)
        is_paired = positions < count
        moved = torch.bincount(positions[is_paired], self.samples[is_paired].double(), minlength=count)
        return Estimate(self.value, self.samples * ~is_paired, self.reference + moved * count / len(self.samples))

    def to_record(self) -> "EstimateRecord":
        """Return the estimate as a run stores it."""
        return self.value, self.samples.tolist(), self.reference.tolist()

    @classmethod
    def from_record(cls, record: "EstimateRecord") -> "Estimate":
        """Return the estimate that `to_record` stored."""
        return cls(record[0], *(torch.tensor(part, dtype=torch.float64) for part in record[1:]))

    @property
    def noise_stderr(self) -> float:
        """The standard error from the sampling noise alone."""
        return _stderr_of_mean(self.samples)

    @property
    def reference_stderr(self) -> float:
        """The standard error from the choice of reference images alone."""
        return _stderr_of_mean(self.reference)

    @property
    def stderr(self) -> float:
        """The total standard error, from the sampling noise and the choice of reference images."""
        return math.hypot(self.noise_stderr, self.reference_stderr)


def mean_relative_change(changes: Sequence[Estimate], baselines: Sequence[float]) -> Estimate:
    """Return the mean of `changes[i] / baselines[i]` as an estimate, taking the baselines as exact."""
    weights = [1 / (max(baseline, 1e-12) * len(baselines)) for baseline in baselines]
    parts = [(w * c.value, w * c.samples, w * c.reference) for w, c in zip(weights, changes, strict=True)]
    return Estimate(*(sum(part[1:], part[0]) for part in zip(*parts, strict=True)))


def center_by_label(influence: Tensor, labels: Tensor | None) -> Tensor:
    """Subtract from each image's `influence` the mean of its label, and rescale to keep the variance unbiased.

    Without labels, or if some label occurs only once, subtract the overall mean instead.
    """
    if labels is None or (counts := torch.bincount(labels)[labels]).min() < 2:
        return influence - influence.mean()
    label_means = torch.bincount(labels, influence)[labels] / counts
    return (influence - label_means) * (counts / (counts - 1)).sqrt()


def _stderr_of_mean(influence: Tensor) -> float:
    return float(influence.std() / len(influence) ** 0.5)
