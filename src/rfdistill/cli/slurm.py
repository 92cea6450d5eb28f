"""What the Slurm preset works out from the way in which GPUs are asked for."""

import re

from omegaconf import OmegaConf

_GB_A_TASK = 16


def _gpus(gres: str | None, for_each_task: int | None) -> int | None:
    """Slurm refuses two ways of asking at once."""
    return None if for_each_task or "gpu" in (gres or "") else 1


def _tasks(gpus: int | None, gres: str | None) -> int:
    """One for each GPU, as in gres=gpu:a100:4."""
    counted = re.search(r"gpu(?::[^:,]+)?:(\d+)(,|$)", gres or "")
    return gpus or (int(counted[1]) if counted else 1)


def _memory(tasks: int, *other_ways: str | None) -> int | None:
    return None if any(other_ways) else _GB_A_TASK * tasks


def register_resolvers() -> None:
    for name, resolver in (("slurm_gpus", _gpus), ("slurm_tasks", _tasks), ("slurm_memory", _memory)):
        OmegaConf.register_new_resolver(name, resolver, replace=True)
