"""The device, and the fastest way to run a network on it."""

import ctypes
import logging
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import torch

from rfdistill.errors import require, summarize_error
from rfdistill.runtime import ranks

log = logging.getLogger(__name__)

# Compiling takes a minute or two, which a GPU earns back after about this many images.
COMPILE_PAYS_FROM = 500_000
_DTYPES = {"32": torch.float32, "bf16": torch.bfloat16, "16": torch.float16}
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h


@dataclass(frozen=True)
class PrecisionConfig:
    """How a network is run. The default is eager float32."""

    dtype: torch.dtype = torch.float32
    compile: bool = False

    @property
    def dtype_name(self) -> str:
        return str(self.dtype).removeprefix("torch.")

    def autocast(self, device: torch.device) -> torch.autocast:
        reduced = self.dtype != torch.float32
        return torch.autocast(device.type, self.dtype if reduced else None, enabled=reduced)


FLOAT32 = PrecisionConfig()


def has_native_bf16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return bool({"avx512_bf16", "amx_bf16"} & set(_cpu_info("flags").split()))


def choose_dtype(precision: str, device: torch.device) -> torch.dtype:
    if precision != "auto":
        require(
            precision != "16" or device.type == "cuda", "precision=16 needs a CUDA device: use bf16 or 32 on a CPU."
        )
        return _DTYPES[precision]
    if has_native_bf16(device):
        return torch.bfloat16
    return torch.float16 if device.type == "cuda" else torch.float32


def choose_compile(setting: bool | None, device: torch.device, images: int) -> bool:
    """Whether to compile a network that will see `images` images. Unset, only where it pays."""
    wanted = device.type == "cuda" and images >= COMPILE_PAYS_FROM if setting is None else setting
    if not wanted:
        return False
    try:
        torch.compile(lambda x: x.sin() + 1)(torch.ones(8, device=device))
    except Exception as error:  # the back ends raise many kinds, most for a missing C++ compiler
        log.warning("torch.compile cannot run here (%s); going on without it.", summarize_error(error))
        return False
    return True


def tune_process(device: torch.device) -> None:
    """Settings for the whole process, which only a command may make: a library call must leave them alone."""
    if device.type == "cuda":
        torch.backends.cudnn.benchmark = True
    elif platform.libc_ver()[0] == "glibc":
        # By default it hands a step's activations back to the kernel, and the next step faults them in again.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, 2**30)
        mallopt(_M_MMAP_THRESHOLD, 2**25)  # the top of its adaptive range, which the line above switches off


@contextmanager
def full_precision() -> Iterator[None]:
    """cuDNN rounds float32 convolutions to TF32 unless told not to, and a user's code may tell products to."""
    before = torch.backends.cudnn.allow_tf32, torch.backends.cuda.matmul.allow_tf32
    torch.backends.cudnn.allow_tf32 = torch.backends.cuda.matmul.allow_tf32 = False
    try:
        yield
    finally:
        torch.backends.cudnn.allow_tf32, torch.backends.cuda.matmul.allow_tf32 = before


def describe_device(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return f"{_cpu_info('model name') or platform.machine()}, {torch.get_num_threads()} threads"


def log_device(device: torch.device, dtype: torch.dtype) -> None:
    count = ranks.get_world_size()
    log.info(
        "Running on %s (%s) in %s, with %d rank%s.",
        device.type,
        describe_device(device),
        PrecisionConfig(dtype).dtype_name,
        count,
        "s" * (count > 1),
    )


def package_versions(*packages: str) -> dict[str, str]:
    return {"python": platform.python_version(), **{name: version(name) for name in ("rfdistill", *packages)}}


def _cpu_info(field: str) -> str:
    path = Path("/proc/cpuinfo")
    lines = path.read_text().splitlines() if path.exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(field)), "")
