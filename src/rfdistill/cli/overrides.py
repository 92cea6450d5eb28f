"""Reading keys from a command line's `key=value` overrides, and naming output folders after them."""

import hashlib
import re
from collections.abc import Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser


def get_override_key(override: str) -> str:
    """Return the key of a `key=value` override, without Hydra's `+` or `~` before it."""
    return override.partition("=")[0].lstrip("+~")


def find_swept_keys(overrides: Sequence[str]) -> list[str]:
    """Return the keys to which `overrides` give several values to sweep over, as in `seed=0,1`."""
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    return [override.key_or_group for override in parsed if override.is_sweep_override()]


def default_out(command: str, overrides: Sequence[str]) -> str:
    """Return the output folder for a command line that sets no `out`: `runs/COMMAND-HASH`.

    The hash is of the overrides and not the time, so that the same command continues the same run.
    """
    settings = sorted(override for override in overrides if "=" in override and not override.startswith("hydra"))
    suffix = f"-{hashlib.sha256(repr(settings).encode()).hexdigest()[:8]}" if settings else ""
    return f"runs/{command}{suffix}"


def make_job_name(overrides: Sequence[str], swept_keys: Sequence[str]) -> str:
    """Return the folder name of one job of a sweep, made from its swept overrides, as in `scale=0.55,seed=1`.

    It is empty when only `out`, or nothing, is swept. A name that had to be cut or cleaned ends in a hash.
    """
    name = ",".join(item for item in overrides if get_override_key(item) in set(swept_keys) - {"out"})
    safe = re.sub(r"[^\w=,.+-]+", "_", name)[-120:]
    return safe if safe == name else f"{safe}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"
