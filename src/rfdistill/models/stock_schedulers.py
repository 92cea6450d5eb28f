"""diffusers' own schedulers as samplings of ours: to stand for the owner, compete in a search, or run an export."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import diffusers
import torch
from torch import Tensor

from rfdistill.errors import UserError
from rfdistill.flow.linear_solver import LinearSolver, weighted_sum
from rfdistill.flow.samplers import SAMPLERS, Velocity
from rfdistill.flow.sampling import Sampling
from rfdistill.models.convention import Convention
from rfdistill.models.formats import pipelines
from rfdistill.models.network import Network
from rfdistill.models.schedule import (
    BETAS,
    EDM,
    PREDICTION_TYPES,
    DdpmSchedule,
    Schedule,
    build_schedule,
    have_same_levels,
    read_scheduler,
)

PIPELINE_STEPS = 50  # diffusers' pipelines take as many by default, or more
_SCHEDULERS = {"ddim": "DDIMScheduler", "dpm_solver": "DPMSolverMultistepScheduler", "unipc": "UniPCMultistepScheduler"}
_MOST_GAIN = 2  # by which a step may multiply the error of a call
_DDIM_SPACING = ("timestep_spacing", "steps_offset", "set_alpha_to_one")


def build_owner_sampling(
    network: Network, scheduler_config: Mapping[str, Any] | None, steps: int, guidance: float = 1.0
) -> Sampling:
    """Return how the owner of `network` samples it in `steps` steps, given the config of its scheduler, if any.

    For a DDPM that is DDIM, spaced as the config says or else as diffusers does, in at most one step for each timestep.
    For any other model it is Euler's method, with the config's shift.
    """
    config, convention = scheduler_config or {}, network.convention
    if not isinstance(convention.diffusion, DdpmSchedule):
        return Sampling(steps, shift=pipelines.get_fixed_shift(config) or 1.0, guidance=guidance)
    spacing = {key: config[key] for key in _DDIM_SPACING if key in config}
    steps = min(steps, convention.timesteps - spacing.get("steps_offset", 0))
    solver = _trace_scheduler("DDIMScheduler", spacing, network, steps)
    return Sampling(len(solver.times) - 1, "ddim", guidance=guidance, solver=solver)


def list_stock_samplings(network: Network, requested: Sampling) -> list[Sampling]:
    """Return DDIM, DPM-Solver++ and UniPC at the `requested` calls and guidance, or nothing for what is no DDPM."""
    convention, steps = network.convention, requested.evaluations
    if not isinstance(convention.diffusion, DdpmSchedule) or steps >= convention.timesteps:
        return []
    return [
        Sampling(steps, name, guidance=requested.guidance, solver=_trace_scheduler(class_name, {}, network, steps))
        for name, class_name in _SCHEDULERS.items()
    ]


def find_first_time(convention: Convention, steps: int) -> float:
    """Return the earliest time at which the first of `steps` even steps does not magnify the network's error.

    A step of length h from the time t moves a sample by h/t times the error of a predicted noise.
    """
    return 1 / (_MOST_GAIN * steps + 1) if convention.prediction == "noise" and convention.schedule != EDM else 0.0


def delay_first_call(network: Network, sampling: Sampling) -> Sampling:
    """Return `sampling`, or if its first call comes before `find_first_time`, even Euler steps from that time on.

    The noise then stands for a point of that time, whose faint signal it lacks. Training makes up for that.
    """
    rules, first, steps = network.rules, find_first_time(network.convention, sampling.evaluations), sampling.evaluations
    if sampling.start or rules.to_field_time(sampling.times[0])[0] >= first:
        return sampling
    times = torch.linspace(rules.to_sampler_time(first), 1, steps + 1).tolist()
    scale = math.hypot(first, 1 - first) * rules.to_field_time(times[0])[1]
    solver = LinearSolver.trace(lambda velocity, x: SAMPLERS["euler"].integrate(velocity, scale * x, times), steps)
    return Sampling(steps, "delayed", guidance=sampling.guidance, solver=solver)


def trace_ddim(network: Network, betas: Sequence[float]) -> Sampling:
    """Return the sampling of a `DDIMScheduler` that calls `network` at the noise level of each of these `betas`."""
    solver = _trace_scheduler("DDIMScheduler", {}, network, len(betas), build_schedule(BETAS, len(betas), tuple(betas)))
    return Sampling(len(betas), solver=solver)


def build_ddim_config(network: Network, steps: int) -> dict[str, Any] | None:
    """Return the config of a `DDIMScheduler` that samples `network` in `steps` steps, or None if it is no DDPM."""
    convention, module = network.convention, network.module
    if not isinstance(convention.diffusion, DdpmSchedule) or convention.time_scale != convention.timesteps:
        return None
    if isinstance(module, diffusers.UNet2DModel) and module.config.out_channels > module.config.in_channels:
        return None  # `DDIMPipeline` cannot take a predicted variance
    config = build_few_step_config(convention, steps)
    return config if config["trained_betas"] else None


def build_few_step_config(convention: Convention, steps: int, shift: float = 1.0) -> dict[str, Any]:
    """Return the config of a stock scheduler that spreads `steps` Euler steps over the whole way, for a flow shifted.

    A DDPM keeps its own betas, up to where a call would magnify the error of a predicted noise.
    """
    if not isinstance(schedule := convention.diffusion, DdpmSchedule):
        last = 1 - Sampling(steps, shift=shift).times[-2] if steps > 1 else None  # by default, it would be almost 0
        return {"_class_name": "FlowMatchEulerDiscreteScheduler", "shift": shift, "shift_terminal": last}
    first_time = max(find_first_time(convention, steps), convention.min_gap if convention.prediction == "noise" else 0)
    timesteps = int((schedule.times >= first_time).sum()) // steps * steps  # so that none is rounded
    options = _describe_levels(schedule.betas[:timesteps]) | _describe_prediction(convention)
    return {"_class_name": "DDIMScheduler", **options, "timestep_spacing": "trailing"}


def convert_steps(network: Network, timesteps: Sequence[float], sums: Sequence[Sequence[float]]) -> LinearSolver:
    """Return the table of a loop that calls the module of `network` at these `timesteps`.

    `sums` has each call's input, and then the result, as the weights of the noise and of the outputs so far.
    """
    convention, rules, one = network.convention, network.rules, torch.ones(1, dtype=torch.float64, device="cpu")

    def solve(velocity: Velocity, noise: Tensor) -> Tensor:
        """Run that loop, with a module whose output follows from `velocity`."""
        terms = [noise]
        for timestep, weights in zip(timesteps, sums, strict=False):
            s = rules.to_sampler_time(convention.from_timestep(timestep))
            t, point_scale = rules.to_field_time(s * one)
            x = weighted_sum(weights, terms) / convention.to_input(one, t)
            at_zero, at_one = (
                rules.to_sampler_velocity(convention.to_velocity(0 * x + output, x, t), x, t) for output in (0, 1)
            )
            terms.append((velocity(x * point_scale, s) - at_zero) / (at_one - at_zero))
        return weighted_sum(sums[-1], terms)

    return LinearSolver.trace(solve, len(timesteps))


def align_with_ddim(network: Network, requested: Sampling) -> Sampling:
    """Return even Euler steps moved to timesteps that a stock `DDIMScheduler` can take, if `network` is a DDPM."""
    config = build_ddim_config(network, requested.nfe)
    if requested.shift != 1 or config is None:
        return requested
    return replace(requested, solver=_trace_scheduler("DDIMScheduler", config, network, requested.nfe))


def align_scheduler(folder: Path, network: Network) -> None:
    """Correct the scheduler of the pipeline in `folder`, where it says otherwise of a DDPM than `network` was read."""
    convention, config = network.convention, pipelines.read_scheduler_config(folder)
    if not config or not isinstance(schedule := convention.diffusion, DdpmSchedule):
        return
    try:
        written = Convention(**read_scheduler(config))
    except UserError:
        written = Convention()
    changes = {} if have_same_levels(written.diffusion, schedule) else _describe_levels(schedule.betas)
    if _describe_prediction(written) != _describe_prediction(convention):
        changes |= _describe_prediction(convention)
    if changes:
        pipelines.update_scheduler(folder, changes)


def _describe_levels(betas: tuple[float, ...]) -> dict[str, Any]:
    """Return the options that give a diffusers scheduler these `betas`."""
    return {"num_train_timesteps": len(betas), "trained_betas": list(betas), "rescale_betas_zero_snr": False}


def _describe_prediction(convention: Convention) -> dict[str, Any]:
    """Return the options that tell a diffusers scheduler what a network predicts, and how that is clipped."""
    kind = next((kind for kind, ours in PREDICTION_TYPES.items() if ours == convention.prediction), None)
    clip, quantile = convention.clip, convention.clip_quantile
    options = {"prediction_type": kind, "clip_sample": bool(clip and not quantile), "thresholding": bool(quantile)}
    if quantile:
        return options | {"dynamic_thresholding_ratio": quantile, "sample_max_value": clip}
    return options | ({"clip_sample_range": clip} if clip else {})


def _trace_scheduler(
    class_name: str, options: Mapping[str, Any], network: Network, steps: int, levels: Schedule | None = None
) -> LinearSolver:
    """Return the table of a diffusers scheduler's `steps` for `network`, by running that scheduler with `options`.

    Its noise `levels` are the network's own by default.
    """
    schedule, rules = levels or network.convention.diffusion, network.rules
    assert isinstance(schedule, DdpmSchedule)
    # Solvers other than DDIM divide by α, which must not be 0.
    betas = schedule.betas if class_name == "DDIMScheduler" else tuple(min(beta, 0.9999) for beta in schedule.betas)
    # Clipping is not linear: the field does it.
    linear = {"prediction_type": "sample", "clip_sample": False, "thresholding": False}
    scheduler = getattr(diffusers, class_name).from_config(_describe_levels(betas) | dict(options) | linear)
    scheduler.set_timesteps(steps)

    def solve(velocity: Velocity, noisy: Tensor) -> Tensor:
        """Run the scheduler's loop, with a model that predicts the image from `velocity`."""
        for timestep in scheduler.timesteps[:steps]:
            t = float(schedule.times[-1 - int(timestep)])
            s = rules.to_sampler_time(t)
            x = noisy * (t**2 + (1 - t) ** 2) ** 0.5 * rules.to_field_time(s)[1]  # the first factor is 1/(α + σ)
            noisy = scheduler.step(x + (1 - s) * velocity(x, s), timestep, noisy).prev_sample
        return noisy

    return LinearSolver.trace(solve, steps)
