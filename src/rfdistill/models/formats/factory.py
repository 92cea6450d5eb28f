"""The construction of a user's network from their class or function and its arguments."""

import inspect
import json
import re
import typing
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import Any

import yaml
from torch import nn

from rfdistill.errors import UserError, describe_user_error, require
from rfdistill.models.copying import copy_module
from rfdistill.runtime.imports import advise_on_missing_module, import_object
from rfdistill.storage.documents import check_yaml
from rfdistill.storage.formats import read_json


class _AttributeDict(dict[str, Any]):
    """A dict whose entries are also attributes, since research code reads a nested argument either way."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"teacher.args has no {name}") from None


class _ArgumentsLoader(yaml.SafeLoader):
    """A safe YAML loader that reads 1e-3 as a number, as Hydra does, and accepts the tuples that `yaml.dump` writes."""


_ArgumentsLoader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)
_ArgumentsLoader.add_constructor("tag:yaml.org,2002:python/tuple", _ArgumentsLoader.construct_yaml_seq)  # type: ignore[type-var]


@dataclass(frozen=True)
class ModuleFactory:
    """A callable that builds a new network as `target(**arguments)`, where `target` is the user's class or function."""

    target: Callable[..., Any]
    arguments: dict[str, Any]

    @classmethod
    def resolve(cls, network: Any, arguments: dict[str, Any], key: str) -> "ModuleFactory":
        """Return the factory for `network`: a name to import, a class or function, or a module to copy.

        `key` is the setting that gave `network`, for error messages.
        """
        if isinstance(network, nn.Module):
            return cls(lambda: copy_module(network), {})
        target = import_object(network, key) if isinstance(network, str) else network
        require(
            callable(target) and not isinstance(target, nn.Module),
            f"{key}={network} is no class or function: name one that returns a new network.",
        )
        return cls(target, arguments)

    @property
    def name(self) -> str:
        """The name of the user's class or function."""
        return getattr(self.target, "__name__", type(self.target).__name__)

    def __call__(self) -> nn.Module:
        """Build a new module in float32, and raise `UserError` if the user's code fails or returns no network."""
        try:
            module = self.target(**self._build_kwargs())
        except Exception as error:  # a user's code can raise anything
            raise UserError(self._explain_failure(error)) from error
        require(
            isinstance(module, nn.Module) and any(True for _ in module.parameters()),
            f"{self.name} returned a {type(module).__name__}, not a network: name one that returns an nn.Module.",
        )
        return module.float()

    def _explain_failure(self, error: Exception) -> str:
        """Return the message for an error that building the module raised, with the advice that fits it."""
        cause = describe_user_error(error)
        if isinstance(error, ModuleNotFoundError):
            return f"{self.name} cannot be built ({cause}). {advise_on_missing_module(error)}"
        advice = "give the arguments that it was trained with, as in teacher.args={width:32}"
        try:
            inspect.signature(self.target).bind(**self._build_kwargs())
        except Exception:  # the arguments do not fit, so its code has not run
            pass
        else:
            advice = "correct that line or, if an argument is the cause, give the one that it was trained with"
        return f"{self.name} cannot be built from teacher.args={self.arguments} ({cause}): {advice}."

    def _build_kwargs(self) -> dict[str, Any]:
        """Return the keyword arguments for `target`, with a dataclass built wherever its type hints ask for one.

        A dataclass is filled from the mapping under its parameter's name or, if it is the only parameter, from all the
        arguments.
        """
        hints: dict[str, Any] = {}
        with suppress(NameError, TypeError):
            hints = typing.get_type_hints(self.target.__init__ if inspect.isclass(self.target) else self.target)
        config_classes: dict[str, Any] = {
            name: hint for name, hint in hints.items() if is_dataclass(hint) and name != "return"
        }
        arguments = self.arguments
        parameters = list(inspect.signature(self.target).parameters)
        takes_one_config = parameters == list(config_classes) and len(config_classes) == 1
        if takes_one_config and arguments.keys() != config_classes.keys():
            arguments = dict.fromkeys(config_classes, arguments)
        return {
            name: config_classes[name](**value) if name in config_classes else _to_attribute_dicts(value)
            for name, value in arguments.items()
        }


def _to_attribute_dicts(value: Any) -> Any:
    """Return `value` with each dict in it, at any depth, turned into one whose entries are also attributes."""
    if isinstance(value, dict):
        return _AttributeDict({name: _to_attribute_dicts(item) for name, item in value.items()})
    return [_to_attribute_dicts(item) for item in value] if isinstance(value, list) else value


def read_arguments(args: Any, folder: Path) -> dict[str, Any]:
    """Return a network's constructor arguments as a dict of JSON values.

    `args` is a dict, or the path of a YAML or JSON file that holds one, from the working directory or from `folder`.
    """
    if isinstance(args, str):
        path = next((path for path in (Path(args).expanduser(), folder / args) if path.is_file()), None)
        if path is None:
            raise UserError(f"teacher.args={args} is no file: give a YAML file, or write teacher.args={{width:32}}.")
        try:
            if path.suffix == ".json":
                args = read_json(path) or {}
            else:
                check_yaml(content := path.read_bytes(), path)
                args = yaml.load(content, _ArgumentsLoader) or {}
        except (yaml.YAMLError, ValueError) as error:
            raise UserError(f"{path} is not plain YAML or JSON ({error}): correct it.") from error
    require(isinstance(args, dict), f"teacher.args must map names to values, as in {{width:32}}, and is {args!r}.")
    return json.loads(json.dumps(args, default=str))
