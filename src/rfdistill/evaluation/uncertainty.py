"""Standard errors from each image's influence. Scores on common noise and images subtract image by image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from rfdistill.results.rows import SIGNIFICANT_STDERRS


@dataclass(frozen=True, eq=False)
class Estimate:
    """`value` moves with the mean of `samples` when the noise is redrawn, and of `reference` when the images are."""

    value: float
    samples: Tensor
    reference: Tensor

    def __sub__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value - other.value, self.samples - other.samples, self.reference - other.reference)

    @property
    def noise_stderr(self) -> float:
        return _stderr(self.samples)

    @property
    def reference_stderr(self) -> float:
        return _stderr(self.reference)

    @property
    def stderr(self) -> float:
        return math.hypot(self.noise_stderr, self.reference_stderr)

    @property
    def is_significantly_negative(self) -> bool:
        return self.value < -SIGNIFICANT_STDERRS * self.stderr

    @property
    def is_significantly_positive(self) -> bool:
        return self.value > SIGNIFICANT_STDERRS * self.stderr


def mean_relative_change(changes: Sequence[Estimate], sizes: Sequence[float]) -> Estimate:
    """The mean of `changes`, each as a share of its size."""
    weights = [1 / (max(size, 1e-12) * len(sizes)) for size in sizes]
    parts = [(w * c.value, w * c.samples, w * c.reference) for w, c in zip(weights, changes, strict=True)]
    return Estimate(*(sum(part[1:], part[0]) for part in zip(*parts, strict=True)))


def center_by_label(influence: Tensor, labels: Tensor | None) -> Tensor:
    counts = None if labels is None else torch.bincount(labels)[labels]
    if labels is None or counts is None or counts.min() < 2:
        return influence - influence.mean()
    return (influence - torch.bincount(labels, influence)[labels] / counts) * (counts / (counts - 1)).sqrt()


def _stderr(influence: Tensor) -> float:
    return float(influence.std() / len(influence) ** 0.5)
