"""From a composed config to checked, typed settings."""

from pathlib import Path
from typing import Any, TypeVar, cast

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigKeyError, MissingMandatoryValue, OmegaConfBaseException

from rfdistill.errors import UserError, brief, require

T = TypeVar("T")

_LISTS = ("eval.nfe", "eval.features", "eval.methods", "data.image_size", "improve.directions", "probe.lams", "labels")
PATHS = ("cache", "data.root", "teacher.path", "improve.early", "eval.inception_weights")
HEADER_UNSEEN = (
    "The experiment file must start with the line '# @package _global_': "
    "add it, and remove any byte-order mark or --- before it."
)


def resolved(config: DictConfig) -> dict[str, Any]:
    """Plain values, with a single value where a list belongs wrapped in one, and paths made absolute."""
    require("experiment" not in config, HEADER_UNSEEN)
    try:
        values = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    except MissingMandatoryValue as error:
        raise UserError(f"{error.full_key} is not set: add {error.full_key}=… to the command.") from error
    for key in (*_LISTS, *PATHS):
        section, _, name = key.rpartition(".")
        holder = values.get(section) if section else values
        if isinstance(holder, dict) and (value := holder.get(name)) is not None:
            if key in PATHS:  # so that `evaluate` finds them from any folder
                holder[name] = str(Path(str(value)).expanduser().absolute())
            elif not isinstance(value, list):
                holder[name] = [value]
    return values


def typed(kind: type[T], values: dict[str, Any]) -> T:
    try:
        return cast(T, OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(kind), values)))
    except ConfigKeyError as error:
        raise UserError(f"{error.full_key} is no setting: check its spelling against --help.") from error
    except OmegaConfBaseException as error:
        raise UserError(f"{error.full_key or 'A setting'} is not valid ({brief(error)}): correct it.") from error
