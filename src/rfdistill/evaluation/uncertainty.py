"""Standard errors from each image's influence. Scores on common noise and images subtract image by image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from rfdistill.results.rows import NOISE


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
    def clearly_negative(self) -> bool:
        return self.value < -NOISE * self.stderr

    @property
    def clearly_positive(self) -> bool:
        return self.value > NOISE * self.stderr


def mean_log(estimates: Sequence[Estimate]) -> Estimate:
    """The logarithm of their geometric mean."""
    values = [max(estimate.value, 1e-12) for estimate in estimates]

    def mean(parts: list[Tensor]) -> Tensor:
        return torch.stack([part / value for part, value in zip(parts, values, strict=True)]).mean(0)

    logarithm = sum(map(math.log, values)) / len(values)
    return Estimate(logarithm, mean([e.samples for e in estimates]), mean([e.reference for e in estimates]))


def centred(influence: Tensor, labels: Tensor | None) -> Tensor:
    counts = None if labels is None else torch.bincount(labels)[labels]
    if labels is None or counts is None or counts.min() < 2:
        return influence - influence.mean()
    return (influence - torch.bincount(labels, influence)[labels] / counts) * (counts / (counts - 1)).sqrt()


def _stderr(influence: Tensor) -> float:
    return float(influence.std() / len(influence) ** 0.5)
