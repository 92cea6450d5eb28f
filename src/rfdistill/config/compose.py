"""Composing a command's config from Python keywords, in place of a command line."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from omegaconf import DictConfig, OmegaConf

from rfdistill.config.convert import CONFIGS, as_user_errors, resolve_config
from rfdistill.config.resolvers import register_resolvers
from rfdistill.config.unused import refuse_unused_settings
from rfdistill.errors import require
from rfdistill.results.selection import flatten_config

_SECTIONS = ("data", "teacher", "mixing", "trainer", "eval", "improve")


def compose_presets(command: str, presets: Sequence[str] = ()) -> DictConfig:
    """Return the config of `command` with these `presets`, also from within a running Hydra application."""
    global_hydra = GlobalHydra.instance()
    callers_hydra, global_hydra.hydra = global_hydra.hydra, None
    try:
        with as_user_errors(), initialize_config_dir(str(CONFIGS), version_base="1.3"):
            return compose(command, list(presets))
    finally:
        GlobalHydra.instance().hydra = callers_hydra


def compose_config(
    command: str, presets: Sequence[str], fixed: Mapping[str, Any], keywords: Mapping[str, Any]
) -> dict[str, Any]:
    """Compose the config of `command` with Hydra, apply the caller's values, and return it as plain dictionaries.

    `presets` choose from config groups, as in `data=folder`. `fixed` holds the values that our code sets, by dotted
    key. `keywords` are the user's: each is a dotted key, a key without its section, or a section with a mapping.
    Raise `UserError` for a keyword that is unknown, ambiguous or without effect.
    """
    register_resolvers(lambda _: f"runs/{command}", usage="")
    groups = [f"{name}={keywords[name]}" for name in ("experiment", "logger") if isinstance(keywords.get(name), str)]
    config = compose_presets(command, [*presets, *groups])

    known_keys = list(flatten_config(OmegaConf.to_container(config)))  # type: ignore[arg-type]
    overrides: dict[str, Any] = {}
    for name, value in keywords.items():
        if name in _SECTIONS and isinstance(value, Mapping):
            overrides |= {_find_dotted_key(f"{name}.{inner}", known_keys): item for inner, item in value.items()}
        elif f"{name}={value}" not in groups:
            overrides[_find_dotted_key(name, known_keys)] = value
    with as_user_errors():
        for key, value in {**fixed, **overrides}.items():
            if isinstance(value, PathLike):
                value = str(value)
            elif isinstance(value, tuple):
                value = list(value)
            OmegaConf.update(config, key, value, force_add=True)
    values = resolve_config(config)
    refuse_unused_settings(command, list(overrides), values)
    return values


def _find_dotted_key(name: str, known_keys: list[str]) -> str:
    """Return the full config key for a keyword, as `improve.budget` for `budget`. Exactly one key must match."""
    if name in known_keys or any(key.startswith(f"{name}.") for key in known_keys if "." in name):
        return name
    matches = [key for key in known_keys if key.partition(".")[2] == name]
    require(matches, f"{name} is no setting: rfdistill improve --help lists them.")
    options = " or ".join(f"{key.partition('.')[0]}={{{name!r}: …}}" for key in matches)
    require(len(matches) == 1, f"{name} fits several settings: write {options}.")
    return matches[0]
