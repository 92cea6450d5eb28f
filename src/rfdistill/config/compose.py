"""A command's config from Python keywords."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf

from rfdistill.config.convert import as_user_errors, resolve_config
from rfdistill.config.unused import enable_directions, find_unused_settings
from rfdistill.errors import require
from rfdistill.results.selection import flatten_config

_PACKAGE = Path(__file__).resolve().parents[1]
# Inside the package in a wheel; at the top of the checkout in an editable install.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parents[1] / "configs"

_SECTIONS = ("data", "teacher", "mixing", "trainer", "eval", "improve")


def register_resolvers(default_out: str, usage: str) -> None:
    """Give the configs their `${default_out:}` and `${usage:}` values."""
    OmegaConf.register_new_resolver("default_out", lambda: default_out, replace=True)
    OmegaConf.register_new_resolver("usage", lambda: usage, replace=True)


def compose_config(
    command: str, presets: Sequence[str], fixed: Mapping[str, Any], keywords: Mapping[str, Any]
) -> dict[str, Any]:
    """`fixed` has dotted keys. A keyword may also be the last part of one, or a section with a mapping."""
    register_resolvers(f"runs/{command}", usage="")
    groups = [f"{name}={keywords[name]}" for name in ("experiment", "logger") if isinstance(keywords.get(name), str)]
    state = GlobalHydra.instance()
    theirs, state.hydra = state.hydra, None  # the caller may be a Hydra application
    try:
        with as_user_errors(), initialize_config_dir(str(CONFIGS), version_base="1.3"):
            config = compose(command, [*presets, *groups])
    finally:
        GlobalHydra.instance().hydra = theirs

    known = list(flatten_config(OmegaConf.to_container(config)))  # type: ignore[arg-type]
    given: dict[str, Any] = {}
    for name, value in keywords.items():
        if name in _SECTIONS and isinstance(value, Mapping):
            given |= {_key(f"{name}.{inner}", known): item for inner, item in value.items()}
        elif f"{name}={value}" not in groups:
            given[_key(name, known)] = value
    with as_user_errors():
        for key, value in {**fixed, **given}.items():
            plain = str(value) if isinstance(value, PathLike) else list(value) if isinstance(value, tuple) else value
            OmegaConf.update(config, key, plain, force_add=True)
    values = resolve_config(config)
    enable_directions(values, list(given))
    messages = find_unused_settings(command, list(given), values)
    require(not messages, "".join(messages[:1]))
    return values


def _key(name: str, known: list[str]) -> str:
    if name in known or any(key.startswith(f"{name}.") for key in known if "." in name):
        return name
    fitting = [key for key in known if key.partition(".")[2] == name]
    require(fitting, f"{name} is no setting: rfdistill improve --help lists them.")
    options = " or ".join(f"{key.partition('.')[0]}={{{name!r}: …}}" for key in fitting)
    require(len(fitting) == 1, f"{name} fits several settings: write {options}.")
    return fitting[0]
