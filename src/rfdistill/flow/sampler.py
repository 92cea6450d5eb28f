"""Euler's method on the uniform grid."""

from collections.abc import Iterator

import torch
from torch import Tensor

from rfdistill.flow import keys
from rfdistill.flow.fields import Field


@torch.no_grad()
def euler(field: Field, noise: Tensor, steps: int, labels: Tensor | None = None) -> Tensor:
    """x ← x + v(x, i/K)/K for i = 0 … K−1, from x = `noise`."""
    x = noise
    for i in range(steps):
        x = x + field(x, x.new_full((len(x),), i / steps), labels) / steps
    return x


def sample_batches(
    field: Field,
    key: keys.Key,
    indices: range,
    shape: tuple[int, ...],
    steps: int,
    labels: Tensor | None,
    batch_size: int,
    device: torch.device,
) -> Iterator[Tensor]:
    """Samples number `indices`. Sample i starts from the noise of `(key, i)`, with `labels[i]`."""
    for start in range(0, len(indices), batch_size):
        batch = indices[start : start + batch_size]
        batch_labels = None if labels is None else labels[batch.start : batch.stop].to(device)
        yield euler(field, keys.noise(key, batch, shape).to(device), steps, batch_labels)
