"""Remembering which code this user has named, so that `evaluate` may import them again.

Importing runs code, and a run directory can come from anybody, so a name in its config is not enough.
"""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from rfdistill.settings.experiment import names_code


def _marker_path(network: str) -> Path:
    """Return the path of the empty file whose existence says that the user trusts the class named `network`."""
    home = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state")
    # A module name or relative path can mean other code in another working folder.
    qualified = network if Path(network).is_absolute() else f"{Path.cwd()} {network}"
    return home / "rfdistill" / "named" / sha256(os.fsencode(qualified)).hexdigest()[:32]


def mark_trusted(network: str) -> None:
    """Record on this machine that the user has named the class `network` (`module:Name`), and so trusts its code."""
    with suppress(OSError, RuntimeError):  # without a home to write to, evaluate asks for the name again
        _marker_path(network).parent.mkdir(parents=True, exist_ok=True)
        _marker_path(network).touch()


def is_trusted(network: str) -> bool:
    """Return whether the user has named the class `network` in an earlier command on this machine."""
    return _marker_path(network).exists()


def list_named_code(config: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return the dotted key and the value of each setting that names code to import."""
    teacher, features = config["teacher"], config["eval"].get("features") or ()
    named = [(f"teacher.{key}", code) for key in ("network", "call") if isinstance(code := teacher.get(key), str)]
    named += [("eval.metric", metric)] if (metric := config["eval"].get("metric")) else []
    for section, given in (("data.dataset", config["data"].get("dataset")), ("network", config.get("network"))):
        plain = OmegaConf.to_container(given) if isinstance(given, DictConfig) else given
        named += [
            (key.replace("network._target_", "teacher.network"), code) for key, code in _iter_targets(plain, section)
        ]
    return named + [("eval.features", name) for name in features if names_code(name)]


def _iter_targets(value: Any, key: str) -> Iterator[tuple[str, str]]:
    """Yield the dotted key and the value of each `_target_` in the setting `key`."""
    if key.endswith("._target_"):
        yield key, str(value)
    for name, item in value.items() if isinstance(value, dict) else enumerate(value if isinstance(value, list) else ()):
        yield from _iter_targets(item, f"{key}.{name}")
