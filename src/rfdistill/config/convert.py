"""Converting a composed config to plain values, and those to checked settings dataclasses."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, TypeVar, cast, get_args, get_origin, get_type_hints

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigKeyError, MissingMandatoryValue, OmegaConfBaseException

from rfdistill.config.limits import check_interpolations
from rfdistill.errors import UserError, require, summarize_error
from rfdistill.settings.data import DataSettings
from rfdistill.settings.teacher import is_hub_name

T = TypeVar("T")

_PACKAGE = Path(__file__).resolve().parents[1]
# Inside the package in a wheel; at the top of the checkout in an editable install.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parents[1] / "configs"

_LIST_KEYS = (
    "eval.nfe",
    "eval.sampler",
    "eval.features",
    "eval.methods",
    "data.image_size",
    "data.shape",
    "improve.unseen",
    "improve.directions",
    "improve.corrections",
    "improve.curve",
    "probe.lams",
    "labels",
)
PATH_KEYS = ("cache", "data.root", "teacher.path", "improve.early", "eval.inception_weights", "samples")
NETWORK_CLASS = "network_class"  # stands for the `network` of `sample`, which Hydra would take for a config group
MISSING_PACKAGE_HEADER = (
    "The experiment file must start with the line '# @package _global_': "
    "add it, and remove any byte-order mark or --- before it."
)


OFF_WORDS = ("none", "null", "off", "false", "no")
# "none" or "auto" is a value here.
_LITERAL_NONE_KEYS = (
    "data.name",
    "eval.nfe",
    "data.labels",
    "data.label_column",
    "teacher.null_class",
    "teacher.null_condition",
)
_PRECISION_ALIASES = {
    **dict.fromkeys(("fp32", "float32", "32-true"), "32"),
    **dict.fromkeys(("fp16", "float16", "16-mixed", "half"), "16"),
    **dict.fromkeys(("bfloat16", "bf16-mixed"), "bf16"),
}


@contextmanager
def as_user_errors() -> Iterator[None]:
    """Raise the errors that come from reading a malformed config in the block as one-line `UserError`s.

    Built-in errors are caught too, since a config of the wrong shape can make the code that reads it raise anything.
    """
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
            f"A setting has the wrong type or structure ({summarize_error(error)}): compare yours with --cfg job."
        ) from error


@as_user_errors()
def resolve_config(config: DictConfig, user_keys: Collection[str] = ()) -> dict[str, Any]:
    """Return `config` as plain dictionaries, with interpolations resolved and the `family` preset applied.

    Paths are made absolute, and a single value where a list belongs is wrapped in one. The `user_keys` win over the
    family even if they are null.
    """
    require("experiment" not in config, MISSING_PACKAGE_HEADER)
    check_interpolations(config)
    values = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    for section in ("data", "teacher", "student", "mixing", "trainer", "eval", "logger"):
        require(
            isinstance(values.get(section, {}), dict),
            f"{section}={values.get(section)} replaces a whole section: set its keys, as {section}.KEY=VALUE.",
        )
    if NETWORK_CLASS in values:
        values["network"] = values.pop(NETWORK_CLASS)
    _apply_family(values, user_keys)
    normalize_values(values)
    _separate_targets(values, user_keys)
    return values


def normalize_values(values: dict[str, Any]) -> None:
    """Make the paths in `values` absolute, and wrap a single value where a list belongs, in place."""
    for section_values in (values.get("teacher") or values, values.get("data") or {}, values.get("eval") or {}):
        _make_files_absolute(section_values)
    for key in (*_LIST_KEYS, *PATH_KEYS):
        section, _, name = key.rpartition(".")
        section_values = values.get(section) if section else values
        if isinstance(section_values, dict) and (value := section_values.get(name)) is not None:
            if str(value).lower() in OFF_WORDS and key != "cache":
                section_values[name] = None
            elif key == "teacher.path" and is_hub_name(str(value)):
                pass
            elif key in PATH_KEYS:  # so that `evaluate` finds them from any folder
                section_values[name] = str(Path(str(value)).expanduser().absolute())
            elif not isinstance(value, list):
                section_values[name] = [value]


def _separate_targets(values: dict[str, Any], user_keys: Collection[str]) -> None:
    """Part the arguments of `data._target_` and `network._target_` from our own keys in those sections, in place."""
    data, network = values.get("data") or {}, values.get("network")
    if "_target_" in data:
        ours = {field.name for field in fields(DataSettings)}
        given = {key: data.pop(key) for key in list(data) if key not in ours}
        root = {"root": data["root"]} if data["root"] else {}
        data |= {"dataset": given | root, "name": "folder", "root": None}
    if isinstance(network, dict) and "_target_" in network:  # Hydra has merged them with those of a U-Net's preset
        presets = [OmegaConf.to_container(OmegaConf.load(file)) for file in (CONFIGS / "network").glob("*.yaml")]
        inherited = [item for preset in presets for item in cast(dict[str, Any], preset).items()]
        kept = (item for item in network.items() if item not in inherited or f"network.{item[0]}" in user_keys)
        values["network"] = dict(kept)
    for section in (data.get("dataset"), values.get("network")):
        if isinstance(section, dict):
            _make_files_absolute(section)


def _apply_family(values: dict[str, Any], user_keys: Collection[str]) -> None:
    """Remove the `family` preset from `values`, and use it to fill in the teacher's class, arguments and autoencoder.

    A family's arguments belong to its class, so a teacher of another class does not get them.
    """
    if (family := values.pop("family", None)) is None:
        return
    teacher = values["teacher"]
    require(teacher["path"], "family describes a model of your own, and none is given: add teacher.path=CHECKPOINT.")
    family_class, teacher_class = (
        str(name).replace(":", ".").rpartition(".")[2] for name in (family.get("network"), teacher["network"])
    )
    is_cleared = teacher["args"] is None and "teacher.args" in user_keys
    if (teacher["network"] is None or family_class == teacher_class) and not is_cleared:
        merged = None
        if isinstance(family.get("args"), dict) and isinstance(teacher["args"], dict):
            merged = OmegaConf.to_container(OmegaConf.merge(family["args"], teacher["args"]))
        teacher["args"] = merged or teacher["args"] or family.get("args")
    for key in ("network", "vae"):
        if teacher[key] is None and f"teacher.{key}" not in user_keys:
            teacher[key] = family.get(key)


def _make_files_absolute(section: dict[str, Any]) -> None:
    """Make absolute, in place, the settings that name an existing file but could also be a module or hub name."""
    for key in (
        "network",
        "call",
        "args",
        "vae",
        "schedule",
        "labels",
        "classes",
        "null_condition",
        "metric",
        "_target_",
    ):
        if isinstance(value := section.get(key), str):
            is_code = key in ("network", "call", "metric", "_target_")
            file, colon, name = value.rpartition(":") if is_code else (value, "", "")
            if (
                file not in ("", "none", "folders", "zeros")
                and Path(file).expanduser().exists()
                and (not is_code or file.endswith(".py"))
            ):
                section[key] = f"{Path(file).expanduser().absolute()}{colon}{name}"


@as_user_errors()
def to_settings(settings_class: type[T], values: dict[str, Any]) -> T:
    """Build the dataclass `settings_class` from a resolved config. Raise `UserError` for a wrong key, type or value."""
    schema = OmegaConf.structured(settings_class)
    merged = OmegaConf.merge(schema, coerce_value(settings_class, values, key=""))
    return cast(T, OmegaConf.to_object(merged))


def spell_out_number(text: str) -> str:
    """Return `text` with a plain minus, and as a whole number if it is one such as 10k or 1.5M."""
    abbreviated = re.fullmatch(r"(\d+(?:\.\d+)?)([kKM])", text)
    return (
        str(round(float(abbreviated[1]) * (10**6 if abbreviated[2] == "M" else 10**3)))
        if abbreviated
        else text.replace("−", "-")
    )


def coerce_value(annotation: Any, value: Any, key: str) -> Any:
    """Return `value` as the type `annotation` takes it, if it is only spelt otherwise: 1e3 for 1000, or off for None.

    Sections and lists are converted item by item. `key` is the value's dotted config key.
    """
    types = get_args(annotation) if isinstance(annotation, UnionType) else (annotation,)
    if section_class := next((option for option in types if is_dataclass(option)), None):
        require(value is None or isinstance(value, dict), f"{key}={value} replaces a whole section: set its keys.")
        hints = get_type_hints(section_class)
        if not value:
            return value
        return {name: coerce_value(hints.get(name), item, f"{key}.{name}".lstrip(".")) for name, item in value.items()}
    if isinstance(value, str) and ({int, float} & set(types) or key == "improve.budget"):  # as the command line has it
        value = int(spelt) if (spelt := spell_out_number(value)).isdecimal() else spelt
    word = str(value).lower()
    means_unset = isinstance(value, str) and (word in ("none", "auto") or (word in OFF_WORDS and bool not in types))
    if means_unset and (NoneType in types or annotation is Any) and key not in _LITERAL_NONE_KEYS:
        return None
    if value is False and NoneType in types and bool not in types:
        return "none" if key == "data.labels" else None
    if bool in types and word in ("yes", "on", "no", "off"):
        return word in ("yes", "on")
    if isinstance(value, list):
        item_type = next((get_args(option)[0] for option in types if get_origin(option) is list), None)
        is_nested = any(isinstance(item, list | dict) for item in value)
        require(item_type is None or not is_nested, f"{key} takes a flat list.")
        return [coerce_value(item_type, item, key) for item in value]
    if int in types and re.fullmatch(r"[+-]?\d+\.?\d*(e[+-]?\d+)?", word) and float(word).is_integer():
        return value if isinstance(value, int) else int(float(word))
    return _PRECISION_ALIASES.get(word, value) if key.endswith("precision") else value
