"""What a command line's overrides say of where its runs go."""

import hashlib
import re
from collections.abc import Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser


def override_key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def find_swept_keys(overrides: Sequence[str]) -> list[str]:
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    return [override.key_or_group for override in parsed if override.is_sweep_override()]


def default_out(command: str, overrides: Sequence[str]) -> str:
    """Named after the overrides and not the time, so that the same command continues the same run."""
    own = sorted(override for override in overrides if "=" in override and not override.startswith("hydra"))
    suffix = f"-{hashlib.sha256(repr(own).encode()).hexdigest()[:8]}" if own else ""
    return f"runs/{command}{suffix}"


def job_name(overrides: Sequence[str], swept: Sequence[str]) -> str:
    """A sweep job's folder, as in `scale=0.55,seed=1`. Empty when only `out`, or nothing, is swept."""
    name = ",".join(item for item in overrides if override_key(item) in set(swept) - {"out"})
    safe = re.sub(r"[^\w=,.+-]+", "_", name)[-120:]
    return safe if safe == name else f"{safe}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"
