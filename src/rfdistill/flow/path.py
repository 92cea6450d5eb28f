"""The straight path from noise x₀ to data x₁."""

from dataclasses import dataclass

import torch
from torch import Tensor


def broadcast_like(values: Tensor, like: Tensor) -> Tensor:
    """`[B]` reshaped to broadcast against `[B, ...]`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def time_bin(t: Tensor, bins: int) -> Tensor:
    """Which of `bins` equal parts of [0, 1] holds t."""
    # The nudge keeps a grid time such as 3/10 in the bin that starts there, whatever its rounding.
    return (t * bins + 1e-5).long().clamp(0, bins - 1)


@dataclass
class Interpolant:
    """A batch of points x = (1−t)x₀ + t·x₁ `[B, ...]` with their velocities u = x₁ − x₀."""

    x: Tensor
    t: Tensor
    u: Tensor
    labels: Tensor | None = None

    @classmethod
    def from_endpoints(cls, x0: Tensor, x1: Tensor, t: Tensor, labels: Tensor | None = None) -> "Interpolant":
        u = x1 - x0
        return cls(x0 + broadcast_like(t, u) * u, t, u, labels)

    def split(self, count: int) -> list["Interpolant"]:
        labels = [None] * count if self.labels is None else self.labels.tensor_split(count)
        parts = zip(*(whole.tensor_split(count) for whole in (self.x, self.t, self.u)), labels, strict=True)
        return [Interpolant(*part) for part in parts]

    def to(self, device: torch.device) -> "Interpolant":
        def moved(part: Tensor) -> Tensor:
            # From pinned memory, the host need not wait for the GPU to finish the step before.
            upload = part.is_cpu and device.type == "cuda"
            return part.pin_memory().to(device, non_blocking=True) if upload else part.to(device)

        labels = None if self.labels is None else moved(self.labels)
        return Interpolant(moved(self.x), moved(self.t), moved(self.u), labels)
