"""A network's convention: what time it is given, what its output means, and how its pixels are scaled."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rfdistill.data.space import PixelRange
from rfdistill.errors import require
from rfdistill.flow.fields import SamplingRules
from rfdistill.flow.path import broadcast_like
from rfdistill.models.schedule import EDM, FLOW, DdpmSchedule, Schedule, build_schedule

NO_LABELS = "none"  # as a null class: the network is called without labels


@dataclass(frozen=True)
class Convention:
    """Translates between a module's own time, output and labels, and the project's velocity field.

    Each field is the `teacher` setting of its name; `name` is `teacher.convention`.
    `noise_to_data` takes t·time_scale, and its velocity is data − noise;
    `data_to_noise` takes (1 − t)·time_scale, and its velocity is noise − data.
    A diffusion model has a `schedule`. With DDPM's, it takes its timestep times `time_scale` / `timesteps`.

    Three fields are no settings. `betas` are those of the schedule of that name, and `clip_quantile` is a scheduler's
    dynamic thresholding. `starts_at_zero` marks a diffusion model from format 4 or before, which was scored and tuned
    with noise at t = 0 whatever its schedule, and is still sampled so.
    """

    name: str = "noise_to_data"
    time_scale: float = 1000.0
    prediction: str = "velocity"
    min_gap: float = 0.05
    null_class: int | str | None = None
    pixels: PixelRange = field(default_factory=PixelRange)
    latent_scale: float | None = None
    guidance_channels: int | None = None
    guidance_interval: tuple[float, float] | None = None
    guidance_per_step: bool | None = None
    schedule: str = FLOW
    timesteps: int = 1000
    betas: tuple[float, ...] | None = field(default=None, repr=False)
    clip: float | None = None
    clip_quantile: float | None = None
    starts_at_zero: bool = False

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Convention":
        """Build a convention from settings or a manifest, with defaults for what they leave unset."""
        return cls(**parse_convention_fields(record))

    @property
    def sign(self) -> int:
        """1 if the module's own time runs from noise to data, and −1 if it runs the other way."""
        return 1 if self.name == "noise_to_data" else -1

    @property
    def diffusion(self) -> Schedule | None:
        """The schedule of a diffusion model, or None for a flow."""
        return build_schedule(self.schedule, self.timesteps, self.betas)

    @property
    def sampling_rules(self) -> SamplingRules:
        """How a network with this convention has to be sampled."""
        rules = SamplingRules(
            # Such a velocity comes from a division. For predicted or clipped data it is 0/0 at t = 1.
            ends_with_euler=self.prediction in ("data", "noise") or bool(self.clip),
            guidance_channels=self.guidance_channels,
            guidance_interval=self.guidance_interval,
            guidance_per_step=bool(self.guidance_per_step),
            clip=self.clip or None,
            clip_quantile=self.clip_quantile,
        )
        if (schedule := self.diffusion) is None or self.starts_at_zero:
            return rules
        end_gap = self.min_gap if self.prediction == "data" else 0.0
        return replace(rules, first_level=schedule.first_level, end_gap=end_gap, last_time=schedule.last_time)

    def to_input(self, x: Tensor, t: Tensor) -> Tensor:
        """Convert our points `x` at the times `t` to the images that the module takes."""
        if self.diffusion is None:
            return x
        return x * broadcast_like(
            self._rescale_outside(t) * self.diffusion.scale_input(self._clamp(t), self.prediction), x
        )

    def to_timestep(self, t: Tensor) -> Tensor:
        """Convert our times `t` `[B]` to those that the module takes."""
        t = self._clamp(t)
        if self.diffusion is not None:
            timestep = self.diffusion.to_timestep(t, self.prediction)
            return timestep * (self.time_scale if self.schedule == EDM else self.time_scale / self.timesteps)
        # A float tensor: a diffusers U-Net would truncate a Python float to an integer.
        return (t if self.sign > 0 else 1 - t) * self.time_scale

    def from_timestep(self, timestep: float) -> float:
        """Return our time at a `timestep` of a flow or a DDPM. It inverts `to_timestep`."""
        if isinstance(schedule := self.diffusion, DdpmSchedule):
            index = timestep * self.timesteps / self.time_scale
            return float(np.interp(index, np.arange(self.timesteps), schedule.times.flip(0).numpy()))
        return timestep / self.time_scale if self.sign > 0 else 1 - timestep / self.time_scale

    def velocity_factors(self, x: Tensor, t: Tensor) -> tuple[Tensor | int, Tensor | None]:
        """Return (a, b), such that the velocity at (x, t) is a·(output − b). A b of None stands for 0."""
        if self.diffusion is None:
            return self._flow_factors(x, t)
        clamped, seen = self._clamp(t), x * broadcast_like(self._rescale_outside(t), x)
        factor, origin = self.diffusion.velocity_factors(seen, clamped, self.prediction) or self._flow_factors(
            seen, clamped
        )
        if self.starts_at_zero or origin is None:
            return factor, origin
        # Before the first level, the velocity points from x to the sample that the module predicts at that level.
        left, left_at_level = (broadcast_like(1 - time, x) for time in (t.minimum(clamped), clamped))
        moved = (seen - x) * broadcast_like(t < clamped, x)
        return factor * left_at_level / left, origin - moved / (factor * left_at_level)

    def _rescale_outside(self, t: Tensor) -> Tensor:
        """Return the factor that makes points from outside the schedule like those at its nearer end, and else 1.

        Before the first level they get its variance, and after the last its signal.
        """
        if self.starts_at_zero:
            return torch.ones_like(t)
        clamped = self._clamp(t)
        early = torch.hypot(clamped, 1 - clamped) / torch.hypot(t, 1 - t)
        return torch.where(t > clamped, clamped / t.maximum(clamped), early)

    def _flow_factors(self, x: Tensor, t: Tensor) -> tuple[Tensor | int, Tensor | None]:
        """Return the `velocity_factors` of a module that predicts a velocity, or plain data or noise."""
        if self.prediction == "data":
            return 1 / broadcast_like(1 - t, x).clamp(min=self.min_gap), x
        if self.prediction == "noise":
            return -1 / broadcast_like(t, x).clamp(min=self.min_gap), x
        return self.sign if self.prediction == "velocity" else -self.sign, None

    def _clamp(self, t: Tensor) -> Tensor:
        """Move the times `t` into the range in which the module's output says something of the data."""
        if self.prediction == "noise" and self.schedule != EDM:  # at t = 0 the noise is the input
            t = t.clamp(min=self.min_gap)
        return t if self.diffusion is None else self.diffusion.clamp(t)

    def to_velocity(self, output: Tensor, x: Tensor, t: Tensor) -> Tensor:
        """Convert the module's `output` at (x, t) to the velocity data − noise."""
        factor, origin = self.velocity_factors(x, t)
        return factor * (output if origin is None else output - origin)

    def to_model_labels(self, labels: Tensor | None, x: Tensor) -> Tensor | None:
        """Convert our labels to the module's. Ours count the classes from 0, with −1 or None for no class."""
        if not isinstance(self.null_class, int):
            require(labels is not None or self.null_class == NO_LABELS, "This model has no null class: give labels.")
            return labels
        if labels is None:
            return torch.full((len(x),), self.null_class, device=x.device)
        return torch.where(labels < 0, self.null_class, labels + (labels >= self.null_class))

    def to_record(self) -> dict[str, Any]:
        """Return the fields as JSON, under the names of the `teacher` settings."""
        values = {declared.name: getattr(self, declared.name) for declared in fields(self)}
        values["pixels"] = self.pixels.to_record()
        values["guidance_interval"] = list(self.guidance_interval) if self.guidance_interval else None
        values["betas"] = list(self.betas) if self.betas else None
        return {"convention": values.pop("name"), **values}

    def digest_fields(self) -> dict[str, Any]:
        """Return the fields for a cache key. Defaults are left out, so that a new field orphans no stored entry."""
        default = Convention().to_record()
        changed = {name: value for name, value in self.to_record().items() if value != default[name]}
        changed.pop("convention", None)
        changed.pop("starts_at_zero", None)
        return {"name": self.name, "time_scale": self.time_scale, **changed}


def parse_convention_fields(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of `Convention` for which settings or a manifest have a value."""
    parsers: dict[str, Any] = {
        "time_scale": float,
        "pixels": PixelRange.parse,
        "guidance_interval": lambda ends: tuple(map(float, ends)),
        "betas": tuple,
        "clip": float,
    }
    if "format_version" in record and record.get("schedule", FLOW) != FLOW:
        record = {"starts_at_zero": True, **record}
    return {
        "name" if key == "convention" else key: parsers.get(key, lambda value: value)(record[key])
        for key in Convention().to_record()
        if record.get(key) is not None
    }


def format_override(name: str, value: Any) -> str:
    """Write a field of a `Convention` as a command-line override, such as `teacher.time_scale=1000`."""
    if isinstance(value, tuple):
        value = f"[{','.join(f'{item:g}' for item in value)}]"
    return f"teacher.{'convention' if name == 'name' else name}={f'{value:g}' if isinstance(value, float) else value}"


def default_timing(known: Mapping[str, Any], flow_time_scale: float) -> dict[str, Any]:
    """Return the usual direction, time scale and prediction of a network with the `known` schedule."""
    schedule = known.get("schedule", FLOW)
    if schedule == FLOW:
        return {"time_scale": flow_time_scale}
    if schedule == EDM:
        return {"name": "data_to_noise", "time_scale": 1.0, "prediction": "data"}
    return {"name": "data_to_noise", "time_scale": float(known.get("timesteps", 1000)), "prediction": "noise"}
