"""Reading keys from a command line's `key=value` overrides, and naming a sweep's jobs after them."""

import hashlib
import math
import re
from collections.abc import Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, RangeSweep

from rfdistill.errors import require

_MAX_JOBS = 10_000


def get_override_key(override: str) -> str:
    """Return the key of a `key=value` override, without Hydra's `+` or `~` before it."""
    return override.partition("=")[0].lstrip("+~")


def find_swept_keys(overrides: Sequence[str]) -> list[str]:
    """Return the keys to which `overrides` give several values, as in `seed=0,1`. Refuse a sweep that is too large."""
    swept = [item for item in OverridesParser.create().parse_overrides(list(overrides)) if item.is_sweep_override()]
    jobs = math.prod(_count_values(override.value()) for override in swept)
    require(jobs <= _MAX_JOBS, f"The sweep has more than {_MAX_JOBS:,} jobs: give fewer values.")
    return [override.key_or_group for override in swept]


def _count_values(sweep: object) -> float:
    """Return how many values a sweep over one key has, without listing them."""
    if isinstance(sweep, RangeSweep) and sweep.step:
        return abs((sweep.stop - sweep.start) / sweep.step)  # type: ignore[operator]
    return len(sweep.list) if isinstance(sweep, ChoiceSweep) else 1


def make_job_name(overrides: Sequence[str], swept_keys: Sequence[str]) -> str:
    """Return the folder name of one job of a sweep, made from its swept overrides, as in `scale=0.55,seed=1`.

    It is empty when only `out`, or nothing, is swept. A name that had to be cut or cleaned ends in a hash.
    """
    name = ",".join(item for item in overrides if get_override_key(item) in set(swept_keys) - {"out"})
    safe = re.sub(r"[^\w=,.+-]+", "_", name)[-120:]
    return safe if safe == name else f"{safe}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"
