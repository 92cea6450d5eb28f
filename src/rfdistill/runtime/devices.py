"""Choosing the device, and never a CPU by accident."""

import logging
import os
import warnings
from functools import cache

import torch

from rfdistill.errors import UserError, summarize_error

log = logging.getLogger(__name__)

_GIVEN_A_GPU = ("SLURM_STEP_GPUS", "SLURM_JOB_GPUS", "SLURM_GPUS_ON_NODE", "CUDA_VISIBLE_DEVICES")


def should_use_cuda(accelerator: str, key: str = "trainer.accelerator") -> bool:
    if accelerator == "cpu":
        return False
    available, complaint = _cuda()
    if available:
        return True
    given = next((f"{name}={os.environ[name]}" for name in _GIVEN_A_GPU if _names_a_gpu(name)), None)
    if accelerator != "auto" or given:
        asked = f"This job was given a GPU ({given})" if accelerator == "auto" else "This preset or command needs a GPU"
        raise UserError(f"{asked}, but torch sees no CUDA device: {_cause(complaint)}. To use the CPU, add {key}=cpu.")
    if complaint:
        log.warning("Using the CPU, since %s.", _cause(complaint))
    elif torch.backends.mps.is_available():
        log.info("Apple's GPU (MPS) is not used, since it has no float64 for risks and scores.")
    return False


@cache
def _cuda() -> tuple[bool, str | None]:
    """With a driver that is too old, torch only warns, and only once."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        available = torch.cuda.is_available()
    return available, next((summarize_error(Exception(warning.message)) for warning in caught), None)


def _names_a_gpu(variable: str) -> bool:
    counted = variable == "SLURM_GPUS_ON_NODE"
    return os.environ.get(variable, "") not in ("", "-1", "NoDevFiles", *["0"] * counted)


def _cause(complaint: str | None) -> str:
    if torch.version.cuda is None and not torch.version.hip:
        return f"torch {torch.__version__} is built without CUDA, so install a CUDA build"
    if complaint:
        return f"torch, built for CUDA {torch.version.cuda}, says '{complaint}', so install a build for that driver"
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides them all"
    return (
        f"there is no GPU here, or no driver for CUDA {torch.version.cuda}, so run on a GPU node and check nvidia-smi"
    )
