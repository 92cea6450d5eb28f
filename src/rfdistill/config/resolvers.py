"""The OmegaConf resolvers that `configs/` uses, among them those with which the Slurm preset sizes its request."""

import re
from collections.abc import Callable
from typing import Any

from omegaconf import DictConfig, OmegaConf

from rfdistill.config.convert import OFF_WORDS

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


def _is_loaded(config: DictConfig) -> bool:
    return str(OmegaConf.select(config, "teacher.path")).lower() not in OFF_WORDS


def _choose_if_loaded(loaded: Any, trained: Any, *, _root_: DictConfig) -> Any:
    """Resolve `${if_loaded:A,B}`, with which the demo's values stay away from a user's model."""
    return loaded if _is_loaded(_root_) else trained


def _keep_preset_lr(lr: float, *, _root_: DictConfig) -> float | None:
    """Resolve `${preset_lr:A}`. A preset's rate suits its own network, and neither a user's nor an adapter."""
    has_adapter = str(OmegaConf.select(_root_, "student.lora")).lower() not in OFF_WORDS
    return None if has_adapter or _is_loaded(_root_) else lr


def register_resolvers(default_out: Callable[[DictConfig], str], usage: str) -> None:
    """Register the configs' resolvers. `default_out` names the folder for a config, and `usage` heads `--help`."""
    names: list[str] = []

    def name_once(*, _root_: DictConfig) -> str:
        """Keep the first name: a sweep's jobs share the folder that Hydra asks for before they begin."""
        if not names:
            names.append(default_out(_root_))
        return names[0]

    resolvers: dict[str, Callable[..., Any]] = {
        "default_out": name_once,
        "usage": lambda: usage,
        "if_loaded": _choose_if_loaded,
        "preset_lr": _keep_preset_lr,
        "slurm_gpus": _default_gpus_per_node,
        "slurm_tasks": _default_tasks_per_node,
        "slurm_memory": _default_memory_gb,
    }
    for name, resolver in resolvers.items():
        OmegaConf.register_new_resolver(name, resolver, replace=True)
