"""Holding a command line, a user's presets and their interpolations to the limits of `storage.documents`."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from io import IOBase
from itertools import accumulate
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from rfdistill.results.selection import flatten_config
from rfdistill.storage.documents import check_size, check_yaml, count_as_values

# The dots and the key of `${a.b}`, `${..b}` or `${oc.select:a.b}`.
_REFERENCE = re.compile(r"\$\{\s*(?:oc\.[\w.]+:\s*['\"]?)?(\.*)([\w.\[\]-]+)")


def check_override(override: str) -> None:
    """Raise `UserError` if the key or the value of a `key=value` override nests beyond the limit."""
    key = override.partition("=")[0]
    steps = (1 if bracket in "[{(" else -1 for bracket in re.findall(r"[][{}()]", override))
    check_size(key[:60], key.count(".") + max(accumulate(steps), default=0))


@contextmanager
def checking_presets(shipped: Path) -> Iterator[list[str]]:
    """Have each config file outside the folder `shipped` checked before Hydra loads it, within the block.

    The list that is yielded collects the dotted keys that those files give a value.
    """
    load, keys = OmegaConf.load, list[str]()  # Hydra has no hook there

    def check_and_load(file_: Any) -> Any:
        path = Path(str(getattr(file_, "name", file_) if isinstance(file_, IOBase) else file_))
        if not path.is_file() or path.is_relative_to(shipped):
            return load(file_)
        check_yaml(path.read_bytes(), path)
        values: Any = OmegaConf.to_container(config := load(file_))
        given = [key for key, value in flatten_config(_list_children(values)).items() if value is not None]
        keys.extend([*given, *(f"{path.parent.name}.{key}" for key in given)])  # a group's file leaves its name out
        return config

    OmegaConf.load = staticmethod(check_and_load)  # type: ignore[method-assign]
    try:
        yield keys
    finally:
        OmegaConf.load = staticmethod(load)  # type: ignore[method-assign]


def check_interpolations(config: DictConfig) -> None:
    """Raise `UserError` if resolving the `${…}` references in `config` would expand it beyond the limits."""
    root, depth = OmegaConf.to_container(config), 0

    @cache
    def count_values(*path: str) -> int:
        """Return how many values the node at `path` expands to. One that is missing is for OmegaConf to report."""
        nonlocal depth
        node: Any = root
        for index, name in enumerate(path):
            if isinstance(node, str):  # a reference, which counts with all that it holds
                return count_values(*path[:index])
            node = _list_children(node).get(name)
        parts = [(*path, name) for name in _list_children(node)]
        for dots, key in _REFERENCE.findall(node) if isinstance(node, str) else ():
            parts.append((*(path[: -len(dots)] if dots else ()), *re.findall(r"[\w-]+", key)))
        source = ".".join(path)[:60] or "The config"
        check_size(source, depth := depth + 1)
        values = count_as_values(node if isinstance(node, str) else "") + sum(count_values(*part) for part in parts)
        depth -= 1
        check_size(source, 0, values)
        return values

    count_values()


def _list_children(node: Any) -> dict[str, Any]:
    """Return the items of a dictionary or a list by their keys as text, and none of anything else."""
    items = node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ()
    return {str(key): item for key, item in items}
