"""The straight path of rectified flow, from noise x₀ at t = 0 to data x₁ at t = 1."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rfdistill.flow.conditions import Condition, Conditions


def broadcast_like(values: Tensor, like: Tensor) -> Tensor:
    """Reshape `values` `[B]` to `[B, 1, ...]`, so that they broadcast against `like` `[B, ...]`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def time_bin(t: Tensor, bins: int) -> Tensor:
    """Return, for each time in `t`, the index of the bin that holds it, among `bins` equal parts of [0, 1]."""
    # The nudge keeps a grid time such as 3/10 in the bin that starts there, whatever its rounding.
    return (t * bins + 1e-5).long().clamp(0, bins - 1)


@dataclass
class Interpolant:
    """A flow-matching batch: points x = (1−t)x₀ + t·x₁ `[B, ...]`, times t `[B]` and target velocities u = x₁ − x₀."""

    x: Tensor
    t: Tensor
    u: Tensor
    labels: Condition = None

    @classmethod
    def from_endpoints(cls, x0: Tensor, x1: Tensor, t: Tensor, labels: Condition = None) -> "Interpolant":
        """Interpolate between noise `x0` and data `x1`, at one time for each row."""
        u = x1 - x0
        return cls(x0 + broadcast_like(t, u) * u, t, u, labels)

    @property
    def noise(self) -> Tensor:
        """The noise x₀ that the points were made from."""
        return self.x - broadcast_like(self.t, self.x) * self.u

    @property
    def real(self) -> Tensor:
        """The data x₁ that the points were made from."""
        return self.noise + self.u

    def split(self, count: int) -> list["Interpolant"]:
        """Split the batch into `count` consecutive parts of nearly equal size."""
        labels = [None] * count if self.labels is None else self.labels.tensor_split(count)
        xs, ts, us = (tensor.tensor_split(count) for tensor in (self.x, self.t, self.u))
        return [Interpolant(*part) for part in zip(xs, ts, us, labels, strict=True)]

    def to(self, device: torch.device) -> "Interpolant":
        """Return the batch on `device`."""

        def move(tensor: Tensor) -> Tensor:
            """Move `tensor` to the device, asynchronously if it goes from the CPU to a GPU."""
            # From pinned memory, the host need not wait for the GPU to finish the previous step.
            is_upload = tensor.is_cpu and device.type == "cuda"
            return tensor.pin_memory().to(device, non_blocking=True) if is_upload else tensor.to(device)

        labels = self.labels
        if labels is not None:
            labels = labels.map(move) if isinstance(labels, Conditions) else move(labels)
        return Interpolant(move(self.x), move(self.t), move(self.u), labels)
