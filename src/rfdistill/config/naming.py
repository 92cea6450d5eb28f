"""Naming a run's folder after the settings that decide its result, for a command that sets no `out`."""

import hashlib
import json
import os
from collections.abc import Collection
from contextlib import suppress
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from rfdistill.config.compose import compose_presets
from rfdistill.config.convert import as_user_errors, coerce_value, normalize_values
from rfdistill.config.limits import check_interpolations
from rfdistill.errors import UserError
from rfdistill.results.selection import flatten_config
from rfdistill.settings.experiment import OPERATIONAL_KEYS, ExperimentSettings

_IGNORED = tuple(f"{key}." for key in (*OPERATIONAL_KEYS, "hydra", "improve.budget"))  # more budget continues a run


def name_run_folder(command: str, config: DictConfig, swept_keys: Collection[str] = ()) -> str:
    """Return `runs/COMMAND-HASH`, so that the same settings continue the same run, however they are spelt.

    The hash is of what differs from the command's defaults, so a setting that a later release adds does not change it.
    A sweep's values name its jobs' subfolders, so only its `swept_keys` count.
    """
    changes: dict[str, Any] = dict.fromkeys(swept_keys, "swept")
    with suppress(UserError):  # the job reports a wrong config, and under its right key
        defaults, values = _list_deciding_values(compose_presets(command)), _list_deciding_values(config)
        changes = {key: value for key, value in values.items() if value != defaults.get(key)} | changes
    digest = hashlib.sha256(json.dumps(changes, sort_keys=True, default=str).encode()).hexdigest()
    return f"runs/{command}-{digest[:8]}" if changes else f"runs/{command}"


@as_user_errors()
def _list_deciding_values(config: DictConfig) -> dict[str, Any]:
    """Return the settings in `config` that decide a result, by dotted key, each in one spelling."""
    check_interpolations(config)
    values: Any = OmegaConf.to_container(config)
    values |= {"out": "", "hydra": None}
    with suppress(OmegaConfBaseException):  # a sweep's settings may refer to what only its jobs know
        values = OmegaConf.to_container(OmegaConf.create(values), resolve=True)
    normalize_values(values)
    flat = flatten_config(coerce_value(ExperimentSettings, values, key=""))
    if flat.get("data.name") not in ("folder", "prompts"):
        flat.pop("data.root", None)  # it only says where a built-in data set is kept
    return {key: _spell_plainly(value) for key, value in flat.items() if not f"{key}.".startswith(_IGNORED)}


def _spell_plainly(value: Any) -> Any:
    """Return 1.0 as 1, and a path as seen from the working folder, which can then move with its `runs/`."""
    if isinstance(value, list):
        return [_spell_plainly(item) for item in value]
    if isinstance(value, str) and value.startswith(os.sep):
        return os.path.relpath(os.path.realpath(value))
    return int(value) if isinstance(value, float) and value.is_integer() else value
