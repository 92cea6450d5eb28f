"""OmegaConf resolvers with which the Slurm preset derives its GPUs, tasks and memory from the user's request."""

import re

from omegaconf import OmegaConf

_GB_PER_TASK = 16


def _default_gpus_per_node(gres: str | None, gpus_per_task: int | None) -> int | None:
    """Return 1, or None if `gres` or `gpus_per_task` requests GPUs already: Slurm refuses two requests at once."""
    return None if gpus_per_task or "gpu" in (gres or "") else 1


def _default_tasks_per_node(gpus_per_node: int | None, gres: str | None) -> int:
    """Return one task for each GPU, counted from `gpus_per_node`, or else from a `gres` such as `gpu:a100:4`."""
    gpu_count = re.search(r"gpu(?::[^:,]+)?:(\d+)(,|$)", gres or "")
    return gpus_per_node or (int(gpu_count[1]) if gpu_count else 1)


def _default_memory_gb(tasks: int, *other_requests: str | None) -> int | None:
    """Return the gigabytes to request for a node with `tasks`, or None if memory is requested per CPU or GPU."""
    return None if any(other_requests) else _GB_PER_TASK * tasks


def register_resolvers() -> None:
    """Register the OmegaConf resolvers that `configs/hydra/launcher/slurm.yaml` uses."""
    OmegaConf.register_new_resolver("slurm_gpus", _default_gpus_per_node, replace=True)
    OmegaConf.register_new_resolver("slurm_tasks", _default_tasks_per_node, replace=True)
    OmegaConf.register_new_resolver("slurm_memory", _default_memory_gb, replace=True)
