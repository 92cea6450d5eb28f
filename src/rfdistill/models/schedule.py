"""Diffusion models as rectified flows on another clock.

If a diffusion model's noisy image is α·data + σ·noise, then t = α/(α + σ), and our x is that image over α + σ.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor

from rfdistill.errors import UserError, require, summarize_error
from rfdistill.flow.path import broadcast_like

FLOW, EDM = "linear", "edm"
# The arguments of diffusers' schedulers that decide the betas, where they differ from its defaults.
DDPM_SCHEDULES: dict[str, dict[str, Any]] = {"ddpm_linear": {}, "ddpm_cosine": {"beta_schedule": "squaredcos_cap_v2"}}
_BETA_DEFAULTS = {
    "beta_schedule": "linear",
    "beta_start": 0.0001,
    "beta_end": 0.02,
    "trained_betas": None,
    "rescale_betas_zero_snr": False,
}
_PREDICTIONS = {"epsilon": "noise", "sample": "data", "v_prediction": "v"}
_EDM_SIGMAS, _EDM_DATA_STD = (0.002, 80.0), 0.5


class Schedule(ABC):
    """Translates our points and times to a diffusion model's own, and its prediction to a velocity.

    `prediction` is `noise`, `data` or `v`. Times outside the range that the model was trained on count as its ends.
    """

    @abstractmethod
    def clamp(self, t: Tensor) -> Tensor:
        """Return the times `t` `[B]`, moved into the range that the model was trained on."""

    @abstractmethod
    def to_timestep(self, t: Tensor, prediction: str) -> Tensor:
        """Return what the model is told of the clamped times `t`."""

    @abstractmethod
    def scale_input(self, t: Tensor, prediction: str) -> Tensor:
        """Return the factor from our x to the model's input, at the clamped times `t`."""

    @abstractmethod
    def velocity_factors(self, x: Tensor, t: Tensor, prediction: str) -> tuple[Tensor, Tensor] | None:
        """Return (a, b), such that the velocity is a·(output − b), or None if the output is plain noise or data."""


@dataclass(frozen=True, eq=False)
class DdpmSchedule(Schedule):
    """A variance-preserving schedule, α² + σ² = 1. `times` `[T]` rise from its last timestep to timestep 0."""

    times: Tensor

    def clamp(self, t: Tensor) -> Tensor:
        return t.clamp(float(self.times[0]), float(self.times[-1]))

    def to_timestep(self, t: Tensor, prediction: str) -> Tensor:
        """Return the timestep at each of the times `t`, with a fraction where it lies between two."""
        times = self.times.to(t.device, non_blocking=True)
        above = torch.searchsorted(times, t.double().contiguous()).clamp(1, len(times) - 1)
        fraction = (t - times[above - 1]) / (times[above] - times[above - 1])
        return (len(times) - above - fraction).clamp(0, len(times) - 1).to(t.dtype)

    def scale_input(self, t: Tensor, prediction: str) -> Tensor:
        return (t**2 + (1 - t) ** 2).rsqrt()  # α + σ

    def velocity_factors(self, x: Tensor, t: Tensor, prediction: str) -> tuple[Tensor, Tensor] | None:
        """Return the factors for v = α·noise − σ·data, from which the velocity needs no division, and else None."""
        if prediction != "v":
            return None
        scale = broadcast_like(self.scale_input(t, prediction), x)
        return -scale, (2 * broadcast_like(t, x) - 1) * scale * x


class EdmSchedule(Schedule):
    """EDM's schedule (Karras et al., arXiv 2206.00364): α = 1, and σ = (1 − t)/t.

    A model that predicts the `data` is the denoiser D(x, σ), with its preconditioning inside. Otherwise it is the bare
    network F, which is preconditioned here. As in diffusers, `noise` stands for F, and `v` for −F.
    """

    def clamp(self, t: Tensor) -> Tensor:
        return t.clamp(1 / (1 + _EDM_SIGMAS[1]), 1 / (1 + _EDM_SIGMAS[0]))

    def to_timestep(self, t: Tensor, prediction: str) -> Tensor:
        """Return σ for a denoiser, and ln(σ)/4 for a bare network."""
        sigma = (1 - t) / t
        return sigma if prediction == "data" else sigma.log() / 4

    def scale_input(self, t: Tensor, prediction: str) -> Tensor:
        return 1 / t if prediction == "data" else ((1 - t) ** 2 + (_EDM_DATA_STD * t) ** 2).rsqrt()

    def velocity_factors(self, x: Tensor, t: Tensor, prediction: str) -> tuple[Tensor, Tensor] | None:
        """Return the factors for a bare network, whose denoised image is c_skip·x/t + c_out·F, and else None."""
        if prediction == "data":
            return None
        t = broadcast_like(t, x)
        scale, sign = self.scale_input(t, prediction), 1 if prediction == "noise" else -1
        return sign * _EDM_DATA_STD * scale, sign * (1 - t - _EDM_DATA_STD**2 * t) * scale / _EDM_DATA_STD * x


def get_beta_arguments(name: str) -> dict[str, Any]:
    """Return the arguments that give a diffusers scheduler the betas of the DDPM schedule `name`."""
    return DDPM_SCHEDULES[name] if name in DDPM_SCHEDULES else json.loads(name)


@cache
def build_schedule(name: str, timesteps: int) -> Schedule | None:
    """Return the schedule of this name, or of these scheduler arguments in JSON. A flow has none."""
    if name in (FLOW, EDM):
        return EdmSchedule() if name == EDM else None
    from diffusers import DDIMScheduler

    try:
        signal_power = DDIMScheduler(timesteps, **get_beta_arguments(name)).alphas_cumprod.double()
    except (NotImplementedError, TypeError, ValueError) as error:
        raise UserError(
            f"The schedule {name} is not known ({summarize_error(error)}): set teacher.schedule."
        ) from error
    alpha, sigma = signal_power.sqrt(), (1 - signal_power).sqrt()
    return DdpmSchedule((alpha / (alpha + sigma)).flip(0))


def read_scheduler(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `teacher` settings that the config of a diffusers scheduler states. A flow's states none."""
    class_name, kind = config.get("_class_name", ""), config.get("prediction_type", "epsilon")
    is_edm = class_name.startswith("EDM")
    if config.get("use_flow_sigmas") or "Flow" in class_name or not (is_edm or config.keys() & _BETA_DEFAULTS.keys()):
        return {}
    require(kind in _PREDICTIONS, f"The scheduler's prediction_type {kind} is not known: set teacher.schedule.")
    if is_edm:
        require(
            config.get("sigma_data", _EDM_DATA_STD) == _EDM_DATA_STD,
            f"Only EDM's sigma_data={_EDM_DATA_STD} is known: precondition the network in a function, in teacher.call.",
        )
        return {"schedule": EDM, "prediction": _PREDICTIONS[kind]}
    betas = {key: config[key] for key, default in _BETA_DEFAULTS.items() if config.get(key, default) != default}
    name = next((name for name, arguments in DDPM_SCHEDULES.items() if arguments == betas), None)
    return {
        "schedule": name or json.dumps(betas, sort_keys=True),
        "timesteps": len(betas.get("trained_betas", ())) or config.get("num_train_timesteps", 1000),
        "prediction": _PREDICTIONS[kind],
    }
