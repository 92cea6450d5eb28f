"""What we do to a command line before Hydra reads it."""

import hashlib
import re
from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString

from rfdistill.cli.convert import NETWORK_CLASS, PATHS

_PATH_KEYS = ("out", "run", "runs", "model", "teacher.network", f"++{NETWORK_CLASS}", "teacher.vae", *PATHS)


def quote_paths(arguments: Sequence[str]) -> list[str]:
    """Hydra's grammar rejects accents, brackets and the = in a sweep's own folder names, unless quoted."""
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    quoted = []
    for argument in arguments:
        key, _, value = argument.partition("=")
        if key in _PATH_KEYS and value not in ("", "null") and value[0] not in "'\"" and "${" not in value:
            paths = value.split(",") if sweeping and not Path(value).exists() else [value]
            argument = f"{key}={','.join(QuotedString(path, Quote.single).with_quotes() for path in paths)}"
        # No config can list the arguments of a user's class beforehand.
        quoted.append(f"++{argument}" if key.startswith(("teacher.args", "args", "teacher.pixels")) else argument)
    return quoted


def _overrides(arguments: Sequence[str]) -> list[str]:
    return [argument for argument in arguments if "=" in argument and not argument.startswith("-")]


def swept_keys(arguments: Sequence[str]) -> list[str]:
    parsed = OverridesParser.create().parse_overrides(_overrides(arguments))
    return [override.key_or_group for override in parsed if override.is_sweep_override()]


def default_out(command: str, arguments: Sequence[str]) -> str:
    """Named after the overrides and not the time, so that the same command continues the same run."""
    own = sorted(argument for argument in _overrides(arguments) if not argument.startswith("hydra"))
    suffix = f"-{hashlib.sha256(repr(own).encode()).hexdigest()[:8]}" if own else ""
    return f"runs/{command}{suffix}"


def job_name(overrides: Sequence[str], swept: Sequence[str]) -> str:
    """A sweep job's folder, as in `scale=0.55,seed=1`. Empty when only `out`, or nothing, is swept."""
    own = [item for item in overrides if item.partition("=")[0].lstrip("+") in set(swept) - {"out"}]
    name = ",".join(own)
    safe = re.sub(r"[^\w=,.+-]+", "_", name)[-120:]
    return safe if safe == name else f"{safe}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"
