"""What a network is told, and what its output means."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import torch
from torch import Tensor

from rfdistill.data.space import PixelRange
from rfdistill.errors import require
from rfdistill.flow.path import broadcast_like

NO_LABELS = "none"  # as a null class: the network is called without labels


@dataclass(frozen=True)
class Convention:
    """Each field is the `teacher` setting of its name; `name` is `teacher.convention`.

    `noise_to_data` takes t·time_scale, and its velocity is data − noise;
    `data_to_noise` takes (1 − t)·time_scale, and its velocity is noise − data.
    """

    name: str = "noise_to_data"
    time_scale: float = 1000.0
    prediction: str = "velocity"
    min_gap: float = 0.05
    null_class: int | str | None = None
    pixels: PixelRange = field(default_factory=PixelRange)
    latent_scale: float | None = None

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Convention":
        return cls(**parse_convention_fields(record))

    @property
    def sign(self) -> int:
        return 1 if self.name == "noise_to_data" else -1

    def to_timestep(self, t: Tensor) -> Tensor:
        if self.prediction == "noise":  # at t = 0 the noise is the input, and says nothing of the data
            t = t.clamp(min=self.min_gap)
        # A float tensor: a diffusers U-Net would truncate a Python float to an integer.
        return (t if self.sign > 0 else 1 - t) * self.time_scale

    def velocity_factors(self, x: Tensor, t: Tensor) -> tuple[Tensor | int, Tensor | None]:
        """(a, b), such that the velocity is a·(output − b)."""
        if self.prediction == "data":
            return 1 / broadcast_like(1 - t, x).clamp(min=self.min_gap), x
        if self.prediction == "noise":
            return -1 / broadcast_like(t, x).clamp(min=self.min_gap), x
        return self.sign if self.prediction == "velocity" else -self.sign, None

    def to_velocity(self, output: Tensor, x: Tensor, t: Tensor) -> Tensor:
        factor, origin = self.velocity_factors(x, t)
        return factor * (output if origin is None else output - origin)

    def to_model_labels(self, labels: Tensor | None, x: Tensor) -> Tensor | None:
        """Our labels count the classes from 0, with −1, or no labels at all, for no class."""
        if not isinstance(self.null_class, int):
            require(labels is not None or self.null_class == NO_LABELS, "This model has no null class: give labels.")
            return labels
        if labels is None:
            return torch.full((len(x),), self.null_class, device=x.device)
        return torch.where(labels < 0, self.null_class, labels + (labels >= self.null_class))

    def to_record(self) -> dict[str, Any]:
        values = {own.name: getattr(self, own.name) for own in fields(self)}
        return {"convention": values.pop("name"), **values, "pixels": self.pixels.to_record()}

    def digest_fields(self) -> dict[str, Any]:
        """For digests. A field at its default is left out, so that those of format version 1 stay as they are."""
        default = Convention().to_record()
        others = {name: value for name, value in self.to_record().items() if value != default[name]}
        others.pop("convention", None)
        return {"name": self.name, "time_scale": self.time_scale, **others}


def parse_convention_fields(record: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a `Convention` that settings or a manifest have a value for."""
    parsers: dict[str, Any] = {"time_scale": float, "pixels": PixelRange.parse}
    return {
        "name" if key == "convention" else key: parsers.get(key, lambda value: value)(record[key])
        for key in Convention().to_record()
        if record.get(key) is not None
    }


def format_override(name: str, value: Any) -> str:
    """A field of a `Convention` as it is typed."""
    return f"teacher.{'convention' if name == 'name' else name}={f'{value:g}' if isinstance(value, float) else value}"
