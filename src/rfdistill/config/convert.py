"""From a composed config to checked, typed settings."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import is_dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, TypeVar, cast, get_args, get_origin, get_type_hints

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigKeyError, MissingMandatoryValue, OmegaConfBaseException

from rfdistill.errors import UserError, require, summarize_error

T = TypeVar("T")

_LISTS = (
    "eval.nfe",
    "eval.sampler",
    "eval.features",
    "eval.methods",
    "data.image_size",
    "improve.directions",
    "improve.corrections",
    "improve.curve",
    "probe.lams",
    "labels",
)
PATH_KEYS = ("cache", "data.root", "teacher.path", "improve.early", "eval.inception_weights", "samples")
NETWORK_CLASS = "network_class"  # what Hydra is told for the `network` of sample
MISSING_PACKAGE_HEADER = (
    "The experiment file must start with the line '# @package _global_': "
    "add it, and remove any byte-order mark or --- before it."
)


_OFF = ("none", "null", "off", "false", "no")
_KEEP_NONE = ("data.labels", "data.label_column", "teacher.null_class")  # where the word means something
_PRECISIONS = {
    **dict.fromkeys(("fp32", "float32", "32-true"), "32"),
    **dict.fromkeys(("fp16", "float16", "16-mixed", "half"), "16"),
    **dict.fromkeys(("bfloat16", "bf16-mixed"), "bf16"),
}


@contextmanager
def as_user_errors() -> Iterator[None]:
    """A config of the wrong shape can make any code that reads it raise anything."""
    try:
        yield
    except ConfigKeyError as error:
        raise UserError(f"{error.full_key} is no setting: check its spelling against --help.") from error
    except MissingMandatoryValue as error:
        raise UserError(f"{error.full_key} is not set: add {error.full_key}=… to the command.") from error
    except OmegaConfBaseException as error:
        raise UserError(
            f"{error.full_key or 'A setting'} is not valid ({summarize_error(error)}): correct it."
        ) from error
    except (
        TypeError,
        ValueError,
        AttributeError,
        LookupError,
        ArithmeticError,
        AssertionError,
        RecursionError,
    ) as error:
        raise UserError(
            f"A setting has the wrong form ({summarize_error(error)}): compare yours with --cfg job."
        ) from error


@as_user_errors()
def resolve_config(config: DictConfig) -> dict[str, Any]:
    """Plain values, with a single value where a list belongs wrapped in one, and paths made absolute."""
    require("experiment" not in config, MISSING_PACKAGE_HEADER)
    values = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    for section in ("data", "teacher", "student", "mixing", "trainer", "eval", "logger"):
        require(
            isinstance(values.get(section, {}), dict),
            f"{section}={values.get(section)} replaces a whole section: set its keys, as {section}.KEY=VALUE.",
        )
    if NETWORK_CLASS in values:
        values["network"] = values.pop(NETWORK_CLASS)
    _apply_family(values)
    for holder in (values.get("teacher") or values, values.get("data") or {}):
        _anchor(holder)
    for key in (*_LISTS, *PATH_KEYS):
        section, _, name = key.rpartition(".")
        holder = values.get(section) if section else values
        if isinstance(holder, dict) and (value := holder.get(name)) is not None:
            if str(value).lower() in _OFF and key != "cache":
                holder[name] = None
            elif key in PATH_KEYS:  # so that `evaluate` finds them from any folder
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


def _anchor(holder: dict[str, Any]) -> None:
    """Settings that may name a file or something else are made absolute when they name one."""
    for key in ("network", "args", "vae", "labels", "classes"):
        if isinstance(value := holder.get(key), str):
            file, colon, name = value.rpartition(":") if key == "network" else (value, "", "")
            if (
                file not in ("", "none", "folders")
                and Path(file).expanduser().exists()
                and (key != "network" or file.endswith(".py"))
            ):
                holder[key] = f"{Path(file).expanduser().absolute()}{colon}{name}"


@as_user_errors()
def to_settings(kind: type[T], values: dict[str, Any]) -> T:
    return cast(T, OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(kind), _respelt(kind, values, ""))))


def _respelt(kind: Any, value: Any, key: str) -> Any:
    """`value` as the type `kind` takes it, if it is only spelt another way: 1e3 for a count, or off for null."""
    options = get_args(kind) if isinstance(kind, UnionType) else (kind,)
    if own := next((option for option in options if is_dataclass(option)), None):
        require(value is None or isinstance(value, dict), f"{key}={value} replaces a whole section: set its keys.")
        hints = get_type_hints(own)
        return value and {n: _respelt(hints.get(n), v, f"{key}.{n}".lstrip(".")) for n, v in value.items()}
    word = str(value).lower()
    unset = isinstance(value, str) and (word in ("none", "auto") or (word in _OFF and bool not in options))
    if unset and (NoneType in options or kind is Any) and key not in _KEEP_NONE:
        return None
    if value is False and NoneType in options and bool not in options:
        return "none" if key == "data.labels" else None
    if isinstance(value, list):
        inner = next((get_args(option)[0] for option in options if get_origin(option) is list), None)
        require(inner is None or not any(isinstance(item, list | dict) for item in value), f"{key} takes a flat list.")
        return [_respelt(inner, item, key) for item in value]
    if int in options and re.fullmatch(r"[+-]?\d+\.?\d*(e[+-]?\d+)?", word) and float(word).is_integer():
        return value if isinstance(value, int) else int(float(word))
    return _PRECISIONS.get(word, value) if key.endswith("precision") else value
