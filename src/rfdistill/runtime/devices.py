"""The choice between CUDA and the CPU, made so that a job never falls back to the CPU by accident."""

import logging
import os
import warnings
from functools import cache

import torch

from rfdistill.errors import UserError, summarize_error

log = logging.getLogger(__name__)

_GPU_VARIABLES = ("SLURM_STEP_GPUS", "SLURM_JOB_GPUS", "SLURM_GPUS_ON_NODE", "CUDA_VISIBLE_DEVICES")


def should_use_cuda(accelerator: str, key: str = "trainer.accelerator") -> bool:
    """Return whether to run on CUDA. `key` is the name of the `accelerator` setting, for the error message.

    Raise a UserError if torch sees no GPU although the setting asks for one, or the job was allocated one.
    """
    if accelerator == "cpu":
        return False
    available, torch_warning = _probe_cuda()
    if available:
        return True
    allocation = next((f"{name}={os.environ[name]}" for name in _GPU_VARIABLES if _is_gpu_allocated(name)), None)
    if accelerator != "auto" or allocation:
        if accelerator == "auto":
            expectation = f"This job was given a GPU ({allocation})"
        else:
            expectation = "This preset or command needs a GPU"
        cause = _explain_missing_cuda(torch_warning)
        raise UserError(f"{expectation}, but torch sees no CUDA device: {cause}. To use the CPU, add {key}=cpu.")
    if torch_warning:
        log.warning("Using the CPU, since %s.", _explain_missing_cuda(torch_warning))
    elif torch.backends.mps.is_available():
        log.info("Apple's GPU (MPS) is not used, since it has no float64 for risks and scores.")
    return False


@cache
def _probe_cuda() -> tuple[bool, str | None]:
    """Return whether CUDA is available, and the warning that torch gave while it checked, if any.

    The result is cached: with a driver that is too old, torch only warns, and only once.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        available = torch.cuda.is_available()
    return available, next((summarize_error(Exception(warning.message)) for warning in caught), None)


def _is_gpu_allocated(variable: str) -> bool:
    """Return whether this environment variable says that the job was allocated a GPU."""
    value = os.environ.get(variable, "")
    if variable == "SLURM_GPUS_ON_NODE" and value == "0":  # a count; in the others, 0 is the index of a GPU
        return False
    return value not in ("", "-1", "NoDevFiles")


def _explain_missing_cuda(torch_warning: str | None) -> str:
    """Return the likely reason why torch sees no GPU, and its remedy, as a clause for a message."""
    if torch.version.cuda is None and not torch.version.hip:
        return f"torch {torch.__version__} is built without CUDA, so install a CUDA build"
    if torch_warning:
        return f"torch, built for CUDA {torch.version.cuda}, says '{torch_warning}', so install a build for that driver"
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides them all"
    return (
        f"there is no GPU here, or no driver for CUDA {torch.version.cuda}, so run on a GPU node and check nvidia-smi"
    )
