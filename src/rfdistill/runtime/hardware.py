"""The precision, compilation and process settings that run a network fastest on a device, and its description."""

import ctypes
import logging
import platform
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from rfdistill.errors import require, summarize_error
from rfdistill.runtime import ranks

log = logging.getLogger(__name__)

# Compiling takes a minute or two, which a GPU earns back after about this many images.
_MIN_IMAGES_TO_COMPILE = 500_000
_DTYPES = {"32": torch.float32, "bf16": torch.bfloat16, "16": torch.float16}
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h


@dataclass(frozen=True)
class PrecisionConfig:
    """The dtype that a network is autocast to, and whether it is compiled. The default is eager float32.

    With `recompute`, a call keeps nothing for the backward pass and is repeated there, which changes no number.
    """

    dtype: torch.dtype = torch.float32
    compile: bool = False
    recompute: bool = False

    @property
    def dtype_name(self) -> str:
        """Return the dtype's name without `torch.`, such as `bfloat16`."""
        return str(self.dtype).removeprefix("torch.")

    def autocast(self, device: torch.device) -> torch.autocast:
        """Return a context in which operations on `device` run in this dtype. For float32 it turns autocast off."""
        reduced = self.dtype != torch.float32
        return torch.autocast(device.type, self.dtype if reduced else None, enabled=reduced)


FLOAT32 = PrecisionConfig()


def has_native_bf16(device: torch.device) -> bool:
    """Return whether the device computes in bfloat16 in hardware, and not by slow emulation."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return bool({"avx512_bf16", "amx_bf16"} & set(_read_cpu_info("flags").split()))


def choose_dtype(precision: str, device: torch.device) -> torch.dtype:
    """Return the dtype for a `precision` setting: `32`, `bf16`, `16` (CUDA only) or `auto`.

    `auto` is bfloat16 where the device has it natively, and otherwise float16 on a GPU and float32 on a CPU.
    """
    if precision != "auto":
        require(
            precision != "16" or device.type == "cuda", "precision=16 needs a CUDA device: use bf16 or 32 on a CPU."
        )
        return _DTYPES[precision]
    if has_native_bf16(device):
        return torch.bfloat16
    return torch.float16 if device.type == "cuda" else torch.float32


def choose_compile(setting: bool | None, device: torch.device, images: int) -> bool:
    """Return whether to use `torch.compile` on a network that will process `images` images.

    If `setting` is None, compile only on a GPU and for enough images to repay the time. Where a test compilation
    fails, warn and return False.
    """
    pays_off = device.type == "cuda" and images >= _MIN_IMAGES_TO_COMPILE
    should_compile = pays_off if setting is None else setting
    if not should_compile:
        return False
    try:
        torch.compile(lambda x: x.sin() + 1)(torch.ones(8, device=device))
    except Exception as error:  # the back ends raise many kinds, most for a missing C++ compiler
        log.warning("torch.compile cannot run here (%s); going on without it.", summarize_error(error))
        return False
    return True


def tune_process(device: torch.device) -> None:
    """Speed up the whole process: turn on cuDNN's autotuning for a GPU, or keep freed memory for reuse on a CPU.

    Only a command may do this. A library call must leave its caller's process settings alone.
    """
    if device.type == "cuda":
        torch.backends.cudnn.benchmark = True
    elif platform.libc_ver()[0] == "glibc":
        # By default glibc hands a step's activations back to the kernel, and the next step faults them in again.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, 2**30)
        mallopt(_M_MMAP_THRESHOLD, 2**25)  # the top of its adaptive range, which the line above switches off


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn TF32 off inside the block, so that float32 convolutions and matrix products keep all their bits.

    cuDNN uses TF32 for convolutions by default, and a user's code may have turned it on for products, through either
    of torch's interfaces: `allow_tf32` and `set_float32_matmul_precision`, or the newer `fp32_precision`.
    """
    cudnn = torch.backends.cudnn
    found = [(backend, backend.fp32_precision) for backend in _list_precision_backends()]
    with ExitStack() as restore:
        restore.callback(_set_fp32_precisions, found)
        # The older getters raise if the interfaces disagree. Where they work, they must go on working in the block.
        with suppress(RuntimeError):
            if (products := torch.get_float32_matmul_precision()) != "highest":
                restore.callback(torch.set_float32_matmul_precision, products)
                torch.set_float32_matmul_precision("highest")
        with suppress(RuntimeError):
            # Setting it would stop convolutions from following an `fp32_precision` that the user has set above them.
            if cudnn.allow_tf32 and getattr(cudnn, "fp32_precision", "none") == "none":
                restore.callback(setattr, cudnn, "allow_tf32", True)
                cudnn.allow_tf32 = False
        _set_fp32_precisions([(backend, "ieee") for backend, _ in found])
        yield


def _list_precision_backends() -> list[Any]:
    """Return torch's holders of an `fp32_precision`, each before those that inherit from it. Torch 2.8 has none."""
    backends: Any = torch.backends
    if not hasattr(backends, "fp32_precision"):
        return []
    cudnn, mkldnn = backends.cudnn, backends.mkldnn
    return [backends, cudnn, backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn]


def _set_fp32_precisions(precisions: list[tuple[Any, str]]) -> None:
    """Give each backend its precision, in order. One that has inherited it already is left to go on inheriting."""
    for backend, precision in precisions:
        if backend.fp32_precision != precision:
            backend.fp32_precision = precision


def describe_device(device: torch.device) -> str:
    """Return the GPU's name, or the CPU's model and the number of threads."""
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return f"{_read_cpu_info('model name') or platform.machine()}, {torch.get_num_threads()} threads"


def log_device(device: torch.device, dtype: torch.dtype) -> None:
    """Log the device, the dtype and the number of ranks that the job runs with."""
    world_size = ranks.get_world_size()
    log.info(
        "Running on %s (%s) in %s, with %d rank%s.",
        device.type,
        describe_device(device),
        PrecisionConfig(dtype).dtype_name,
        world_size,
        "s" if world_size > 1 else "",
    )


def package_versions(*packages: str) -> dict[str, str]:
    """Return the installed versions of Python, rfdistill and `packages`, by name."""
    versions = {"python": platform.python_version()}
    for name in ("rfdistill", *packages):
        with suppress(PackageNotFoundError):  # a run that does not use one must not fail for it
            versions[name] = version(name)
    return versions


def _read_cpu_info(field: str) -> str:
    """Return the value of a field of /proc/cpuinfo, or an empty string where there is none."""
    path = Path("/proc/cpuinfo")
    lines = path.read_text().splitlines() if path.exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(field)), "")


def call_recomputed(call: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """Return `call(*arguments)`, which uses weights that are being trained, and keep nothing for its backward pass.

    Where a loss makes several calls, autograd sums their gradients apart from `.grad`, in one more copy of the weights.
    The reentrant form adds each call's straight into `.grad`. DDP allows only one such addition, and so goes without.
    """
    if ranks.get_world_size() > 1:
        return checkpoint(call, *arguments, use_reentrant=False)
    anchor = torch.empty(0, requires_grad=True)  # that form looks only at its inputs to decide on a backward pass
    return checkpoint(lambda _, *inputs: call(*inputs), anchor, *arguments, use_reentrant=True)
