"""diffusers' own schedulers as samplings of ours: to stand for the owner, compete in a search, or run an export."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import diffusers
from torch import Tensor

from rfdistill.errors import UserError
from rfdistill.flow.linear_solver import LinearSolver
from rfdistill.flow.samplers import Velocity
from rfdistill.flow.sampling import Sampling
from rfdistill.models.convention import Convention
from rfdistill.models.formats import pipelines
from rfdistill.models.network import Network
from rfdistill.models.schedule import PREDICTION_TYPES, DdpmSchedule, have_same_levels, read_scheduler

_SCHEDULERS = {"ddim": "DDIMScheduler", "dpm_solver": "DPMSolverMultistepScheduler", "unipc": "UniPCMultistepScheduler"}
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


def build_ddim_config(network: Network, steps: int) -> dict[str, Any] | None:
    """Return the config of a `DDIMScheduler` that samples `network` in `steps` steps, or None if it is no DDPM.

    It has the network's own betas, but ends where a predicted noise no longer says anything of the image.
    """
    convention = network.convention
    if not isinstance(convention.diffusion, DdpmSchedule) or convention.time_scale != convention.timesteps:
        return None
    module = network.module
    if isinstance(module, diffusers.UNet2DModel) and module.config.out_channels > module.config.in_channels:
        return None  # `DDIMPipeline` cannot take a predicted variance
    first_time = convention.min_gap if convention.prediction == "noise" else 0.0
    timesteps = int((convention.diffusion.times >= first_time).sum()) // steps * steps  # so that none is rounded
    if not timesteps:
        return None
    levels = _describe_levels(convention.diffusion.betas[:timesteps])
    return levels | _describe_prediction(convention) | {"timestep_spacing": "trailing"}


def align_with_ddim(network: Network, requested: Sampling) -> Sampling:
    """Return plain Euler steps moved to timesteps that a stock `DDIMPipeline` can take. Anything else is unchanged."""
    config = build_ddim_config(network, requested.nfe)
    if requested != Sampling(requested.nfe) or config is None:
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


def _trace_scheduler(class_name: str, options: Mapping[str, Any], network: Network, steps: int) -> LinearSolver:
    """Return the table of a diffusers scheduler's `steps` for `network`, by running that scheduler with `options`."""
    schedule, rules = network.convention.diffusion, network.rules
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
