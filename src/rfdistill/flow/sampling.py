"""From noise to samples: a sampler, its grid, and guidance."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from rfdistill.flow import keys
from rfdistill.flow.fields import GuidedField, VelocityField
from rfdistill.flow.samplers import SAMPLERS
from rfdistill.settings.checks import check_at_least, check_one_of, check_positive


@dataclass(frozen=True)
class Sampling:
    """`nfe` steps of `sampler`. A `shift` above 1 moves the steps towards the noise; `guidance` 1 is none."""

    nfe: int
    sampler: str = "euler"
    shift: float = 1.0
    guidance: float = 1.0

    def __post_init__(self) -> None:
        check_at_least("nfe", self.nfe, 1)
        check_one_of("sampler", self.sampler, SAMPLERS)
        check_positive("shift", self.shift)
        check_at_least("guidance", self.guidance, 0)

    def __str__(self) -> str:
        name, *extras = self.sampler_label.split(", ")
        return ", ".join([f"{self.nfe} {name} step{'s' * (self.nfe > 1)}", *extras])

    @property
    def sampler_label(self) -> str:
        """All but the number of steps."""
        extras = [f"{name} {value:g}" for name in ("shift", "guidance") if (value := getattr(self, name)) != 1]
        return ", ".join([self.sampler.capitalize() if self.sampler in ("euler", "heun") else self.sampler, *extras])

    @property
    def times(self) -> list[float]:
        """As diffusers shifts them: σ = 1 − t becomes s·σ / (1 + (s − 1)·σ)."""
        return [i / (self.shift * (self.nfe - i) + i) for i in range(self.nfe + 1)]

    @property
    def adaptive(self) -> bool:
        return SAMPLERS[self.sampler].calls is None

    @property
    def calls(self) -> int:
        """How often an image calls a plain network. An adaptive sampler calls it more."""
        return self.nfe * (SAMPLERS[self.sampler].calls or 1) * (1 if self.guidance == 1 else 2)

    def apply_guidance(self, field: VelocityField) -> VelocityField:
        return field if self.guidance == 1 else GuidedField(field, self.guidance)

    @torch.no_grad()
    def run(self, field: VelocityField, noise: Tensor, labels: Tensor | None = None) -> Tensor:
        guided = self.apply_guidance(field)
        return SAMPLERS[self.sampler].integrate(
            lambda x, t: guided(x, x.new_full((len(x),), t), labels), noise, self.times
        )


def sample_euler(field: VelocityField, noise: Tensor, steps: int, labels: Tensor | None = None) -> Tensor:
    """x ← x + v(x, i/K)/K for i = 0 … K−1, from x = `noise`."""
    return Sampling(steps).run(field, noise, labels)


def sample_batches(
    field: VelocityField,
    key: keys.Key,
    indices: range,
    shape: tuple[int, ...],
    sampling: Sampling,
    labels: Tensor | None,
    batch_size: int,
    device: torch.device,
) -> Iterator[Tensor]:
    """Samples number `indices`. Sample i starts from the noise of `(key, i)`, with `labels[i]`."""
    for start in range(0, len(indices), batch_size):
        batch = indices[start : start + batch_size]
        batch_labels = None if labels is None else labels[batch.start : batch.stop].to(device)
        yield sampling.run(field, keys.draw_noise(key, batch, shape).to(device), batch_labels)
