"""diffusers' own schedulers for a DDPM, as samplings of ours: to compete in a search, or to run an export."""

from dataclasses import replace
from typing import Any

import diffusers
from torch import Tensor

from rfdistill.flow.linear_solver import LinearSolver
from rfdistill.flow.samplers import Velocity
from rfdistill.flow.sampling import Sampling
from rfdistill.models.network import Network
from rfdistill.models.schedule import DdpmSchedule, get_beta_arguments

# Each with its default spacing and order. Clipping the predicted image is not linear, and is left off.
_SCHEDULERS: dict[str, tuple[str, dict[str, Any]]] = {
    "ddim": ("DDIMScheduler", {"clip_sample": False}),
    "dpm_solver": ("DPMSolverMultistepScheduler", {}),
    "unipc": ("UniPCMultistepScheduler", {}),
}


def list_stock_samplings(network: Network, requested: Sampling) -> list[Sampling]:
    """Return DDIM, DPM-Solver++ and UniPC at the `requested` calls and guidance, or nothing for what is no DDPM."""
    convention, steps = network.convention, requested.evaluations
    if not isinstance(convention.diffusion, DdpmSchedule) or steps >= convention.timesteps:
        return []
    samplings = []
    for name, (class_name, options) in _SCHEDULERS.items():
        config = {"num_train_timesteps": convention.timesteps, **get_beta_arguments(convention.schedule), **options}
        solver = _trace_scheduler(class_name, config, convention.diffusion, steps)
        samplings.append(Sampling(steps, name, guidance=requested.guidance, solver=solver))
    return samplings


def build_ddim_config(network: Network, steps: int) -> dict[str, Any] | None:
    """Return the config of a `DDIMScheduler` that samples `network` in `steps` steps, or None if it is no DDPM.

    It has the network's own betas, but ends where a predicted noise no longer says anything of the image.
    """
    convention = network.convention
    if not isinstance(convention.diffusion, DdpmSchedule) or convention.time_scale != convention.timesteps:
        return None
    first_time = convention.min_gap if convention.prediction == "noise" else 0.0
    timesteps = int((convention.diffusion.times >= first_time).sum()) // steps * steps  # so that none is rounded
    if not timesteps:
        return None
    betas = diffusers.DDIMScheduler(convention.timesteps, **get_beta_arguments(convention.schedule)).betas
    return {
        "num_train_timesteps": timesteps,
        "trained_betas": betas[:timesteps].tolist(),
        "timestep_spacing": "trailing",
        "clip_sample": False,
    }


def align_with_ddim(network: Network, requested: Sampling) -> Sampling:
    """Return plain Euler steps moved to timesteps that a stock `DDIMPipeline` can take. Anything else is unchanged."""
    schedule, config = network.convention.diffusion, build_ddim_config(network, requested.nfe)
    if requested != Sampling(requested.nfe) or config is None or not isinstance(schedule, DdpmSchedule):
        return requested
    return replace(requested, solver=_trace_scheduler("DDIMScheduler", config, schedule, requested.nfe))


def _trace_scheduler(class_name: str, config: dict[str, Any], schedule: DdpmSchedule, steps: int) -> LinearSolver:
    """Return the table of a diffusers scheduler's `steps`, in our time and our points, by running that scheduler."""
    scheduler = getattr(diffusers, class_name)(**config, prediction_type="sample")
    scheduler.set_timesteps(steps)

    def solve(velocity: Velocity, noisy: Tensor) -> Tensor:
        """Run the scheduler's loop, with a model that predicts the image from `velocity`."""
        for timestep in scheduler.timesteps:
            t = float(schedule.times[-1 - int(timestep)])
            x = noisy * (t**2 + (1 - t) ** 2) ** 0.5  # over α + σ
            noisy = scheduler.step(x + (1 - t) * velocity(x, t), timestep, noisy).prev_sample
        return noisy

    return LinearSolver.trace(solve, steps)
