"""Diffusion models as rectified flows on another clock.

If a diffusion model's noisy image is α·data + σ·noise, then t = α/(α + σ), and our x is that image over α + σ.
"""

import inspect
import json
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from rfdistill.errors import UserError, require, summarize_error
from rfdistill.flow.path import broadcast_like

FLOW, EDM = "linear", "edm"
BETAS = "betas"  # a DDPM whose betas are listed, as they were read or measured
# The arguments of diffusers' schedulers that decide the betas, where they differ from its defaults.
DDPM_SCHEDULES: dict[str, dict[str, Any]] = {"ddpm_linear": {}, "ddpm_cosine": {"beta_schedule": "squaredcos_cap_v2"}}
_BETA_KEYS = {"beta_schedule", "beta_start", "beta_end", "trained_betas"}
_BETAS_NAME = re.compile(r"_?betas?(_t)?")
_SIGNAL_POWER_NAME = re.compile(r"_?alphas?_?(cumprod|bars?|hats?)(_t)?")
_LEAST_BETA = 1e-10  # keeps the noise levels apart
PREDICTION_TYPES = {"epsilon": "noise", "sample": "data", "v_prediction": "v"}
_EDM_SIGMAS, _EDM_DATA_STD = (0.002, 80.0), 0.5


class Schedule(ABC):
    """Translates our points and times to a diffusion model's own, and its prediction to a velocity.

    `prediction` is `noise`, `data` or `v`. Times outside the range that the model was trained on count as its ends.
    """

    @property
    @abstractmethod
    def first_level(self) -> tuple[float, float]:
        """The (α, σ) for which its owner's sampler takes standard normal noise."""

    @property
    @abstractmethod
    def last_time(self) -> float:
        """The time of the least noise that the model was trained on."""

    def clamp(self, t: Tensor) -> Tensor:
        """Return the times `t` `[B]`, moved into the range that the model was trained on."""
        alpha, sigma = self.first_level
        return t.clamp(alpha / (alpha + sigma), self.last_time)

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
    betas: tuple[float, ...]

    @property
    def first_level(self) -> tuple[float, float]:
        t = float(self.times[0])
        total = (t**2 + (1 - t) ** 2) ** -0.5
        return t * total, (1 - t) * total

    @property
    def last_time(self) -> float:
        return float(self.times[-1])

    def to_timestep(self, t: Tensor, prediction: str) -> Tensor:
        """Return the timestep at each of the times `t`, with a fraction where it lies between two."""
        times = self.times.to(t.device, non_blocking=True)
        above = torch.searchsorted(times, t.double().contiguous()).clamp(1, len(times) - 1)
        fraction = (t - times[above - 1]) / (times[above] - times[above - 1]).clamp(min=1e-30)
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

    @property
    def first_level(self) -> tuple[float, float]:
        return 1 / _EDM_SIGMAS[1], 1.0

    @property
    def last_time(self) -> float:
        return 1 / (1 + _EDM_SIGMAS[0])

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


def to_betas(signal_power: Tensor) -> tuple[float, ...]:
    """Return the betas whose `alphas_cumprod`, which is α² at each timestep, is `signal_power` `[T]`."""
    power = signal_power.double()
    previous = torch.cat([power.new_ones(1), power[:-1]])
    return tuple((1 - power / previous).nan_to_num(1.0).clamp(_LEAST_BETA, 1).tolist())


@lru_cache(maxsize=64)
def build_schedule(name: str, timesteps: int, betas: tuple[float, ...] | None = None) -> Schedule | None:
    """Return the schedule of this name, or of these `betas`. A flow has none.

    Up to format 4, a name could also be the arguments of a `DDIMScheduler`, in JSON.
    """
    if name in (FLOW, EDM):
        return EdmSchedule() if name == EDM else None
    if name == BETAS:
        assert betas is not None
        signal_power = (1 - torch.tensor(betas, dtype=torch.float64, device="cpu")).cumprod(0)
    else:
        arguments = DDPM_SCHEDULES[name] if name in DDPM_SCHEDULES else json.loads(name)
        scheduler = _build_scheduler({"_class_name": "DDIMScheduler", "num_train_timesteps": timesteps, **arguments})
        signal_power, betas = scheduler.alphas_cumprod.double(), tuple(scheduler.betas.tolist())
    alpha, sigma = signal_power.sqrt(), (1 - signal_power).sqrt()
    return DdpmSchedule((alpha / (alpha + sigma)).flip(0), betas)


def _build_scheduler(config: Mapping[str, Any]) -> Any:
    """Return the diffusers scheduler of `config`, with only the options that its class follows.

    A class that diffusers lacks counts as a `DDPMScheduler` which does not clip unless the config says so.
    """
    import diffusers

    scheduler_class = getattr(diffusers, str(config.get("_class_name")), None)
    if not (inspect.isclass(scheduler_class) and issubclass(scheduler_class, diffusers.SchedulerMixin)):
        scheduler_class, config = diffusers.DDPMScheduler, {"clip_sample": False, **config}
    parameters = inspect.signature(scheduler_class.__init__).parameters
    try:
        return scheduler_class(**{key: value for key, value in config.items() if key in parameters})
    except (NotImplementedError, RuntimeError, TypeError, ValueError) as error:
        raise UserError(
            f"diffusers cannot build the teacher's scheduler ({summarize_error(error)}): correct its config, or remove "
            "it to have the noise levels measured."
        ) from error


def read_scheduler(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of a convention that the config of a diffusers scheduler states. A flow's states none."""
    class_name, kind = config.get("_class_name", ""), config.get("prediction_type", "epsilon")
    is_edm = class_name.startswith("EDM")
    if config.get("use_flow_sigmas") or "Flow" in class_name or not (is_edm or config.keys() & _BETA_KEYS):
        return {}
    require(kind in PREDICTION_TYPES, f"The scheduler's prediction_type {kind} is not known: set teacher.schedule.")
    scheduler = _build_scheduler(config)
    fields = {"prediction": PREDICTION_TYPES[kind]} | read_clipping(scheduler.config)
    if is_edm:
        require(
            config.get("sigma_data", _EDM_DATA_STD) == _EDM_DATA_STD,
            f"Only EDM's sigma_data={_EDM_DATA_STD} is known: precondition the network in a function, in teacher.call.",
        )
        return fields | {"schedule": EDM}
    return fields | describe_betas(to_betas(scheduler.alphas_cumprod)) if hasattr(scheduler, "alphas_cumprod") else {}


def read_clipping(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of a convention that say how a scheduler with this `config` clips the predicted sample."""
    if config.get("thresholding"):
        quantile = config.get("dynamic_thresholding_ratio", 0.995)
        return {"clip": float(config.get("sample_max_value", 1.0)), "clip_quantile": quantile}
    return {"clip": float(config.get("clip_sample_range", 1.0))} if config.get("clip_sample") else {}


def describe_betas(betas: tuple[float, ...]) -> dict[str, Any]:
    """Return the fields of a convention with these `betas`: a schedule's name if it has just those, else the list."""
    listed = build_schedule(BETAS, len(betas), betas)
    for name in DDPM_SCHEDULES:
        if have_same_levels(listed, build_schedule(name, len(betas))):
            return {"schedule": name, "timesteps": len(betas)}
    return {"schedule": BETAS, "timesteps": len(betas), "betas": betas}


def have_same_levels(first: Schedule | None, second: Schedule | None) -> bool:
    """Say whether two schedules are DDPM's, with the same noise levels up to the rounding of float32."""
    if not (isinstance(first, DdpmSchedule) and isinstance(second, DdpmSchedule)):
        return False
    return len(first.times) == len(second.times) and first.times.allclose(second.times, rtol=0, atol=1e-5)


def find_betas(tensors: Iterable[tuple[str, Tensor]]) -> tuple[float, ...] | None:
    """Return the betas that some of these named `tensors` hold, as such or as `alphas_cumprod`, or None."""
    # Betas come first: in half precision, alphas_cumprod has lost the least noise levels.
    for name, tensor in sorted(tensors, key=lambda named: "beta" not in named[0].rpartition(".")[2]):
        name = name.rpartition(".")[2]
        is_betas = _BETAS_NAME.fullmatch(name)
        if not (is_betas or _SIGNAL_POWER_NAME.fullmatch(name)) or tensor.squeeze().ndim != 1:
            continue
        values = tensor.detach().cpu().double().flatten()
        power = (1 - values).cumprod(0) if is_betas else values
        # A normalisation's shift is called beta too, and a buffer may be a placeholder.
        if len(power) > 1 and 0 <= power[-1] < power[0] <= 1 and (power.diff() <= 0).all():
            return to_betas(power)
    return None
