"""From a composed config to checked, typed settings."""

from pathlib import Path
from typing import Any, TypeVar, cast

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigKeyError, MissingMandatoryValue, OmegaConfBaseException

from rfdistill.errors import UserError, brief, require

T = TypeVar("T")

_LISTS = (
    "eval.nfe",
    "eval.sampler",
    "eval.features",
    "eval.methods",
    "data.image_size",
    "improve.directions",
    "probe.lams",
    "labels",
)
PATHS = ("cache", "data.root", "teacher.path", "improve.early", "eval.inception_weights")
NETWORK_CLASS = "network_class"  # what Hydra is told for the `network` of sample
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
    if NETWORK_CLASS in values:
        values["network"] = values.pop(NETWORK_CLASS)
    _apply_family(values)
    _anchor_code(values.get("teacher") or values)
    for key in (*_LISTS, *PATHS):
        section, _, name = key.rpartition(".")
        holder = values.get(section) if section else values
        if isinstance(holder, dict) and (value := holder.get(name)) is not None:
            if key in PATHS:  # so that `evaluate` finds them from any folder
                holder[name] = str(Path(str(value)).expanduser().absolute())
            elif not isinstance(value, list):
                holder[name] = [value]
    return values


def _apply_family(values: dict[str, Any]) -> None:
    """A family's arguments belong to its class, so the user's own class starts without them."""
    if (family := values.pop("family", None)) is None:
        return
    teacher = values["teacher"]
    require(teacher["path"], "family describes a model of your own, and none is given: add teacher.path=CHECKPOINT.")
    names = [str(name).replace(":", ".").rpartition(".")[2] for name in (family.get("network"), teacher["network"])]
    if teacher["network"] is None or names[0] == names[1]:
        both = isinstance(family.get("args"), dict) and isinstance(teacher["args"], dict)
        merged = OmegaConf.to_container(OmegaConf.merge(family["args"], teacher["args"])) if both else None
        teacher["args"] = merged or teacher["args"] or family.get("args")
    for key in ("network", "vae"):
        teacher[key] = teacher[key] or family.get(key)


def _anchor_code(holder: dict[str, Any]) -> None:
    """Settings that may name a file or something else are made absolute when they name one."""
    for key in ("network", "args", "vae"):
        if isinstance(value := holder.get(key), str):
            file, colon, name = value.rpartition(":") if key == "network" else (value, "", "")
            if file and Path(file).expanduser().exists() and (key != "network" or file.endswith(".py")):
                holder[key] = f"{Path(file).expanduser().absolute()}{colon}{name}"


def typed(kind: type[T], values: dict[str, Any]) -> T:
    try:
        return cast(T, OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(kind), values)))
    except ConfigKeyError as error:
        raise UserError(f"{error.full_key} is no setting: check its spelling against --help.") from error
    except OmegaConfBaseException as error:
        raise UserError(f"{error.full_key or 'A setting'} is not valid ({brief(error)}): correct it.") from error
