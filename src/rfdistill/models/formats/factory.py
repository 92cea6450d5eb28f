"""A user's class or function, with its arguments."""

import copy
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

from rfdistill.errors import UserError, require, summarize_error
from rfdistill.runtime.imports import import_object


class _Config(dict[str, Any]):
    """A nested argument, which research code reads by key or by attribute."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"teacher.args has no {name}") from None


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number, as Hydra does, and the tuples that `yaml.dump` writes."""


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)
_Loader.add_constructor("tag:yaml.org,2002:python/tuple", _Loader.construct_yaml_seq)  # type: ignore[type-var]


@dataclass(frozen=True)
class ModuleFactory:
    target: Callable[..., Any]
    arguments: dict[str, Any]

    @classmethod
    def resolve(cls, network: Any, arguments: dict[str, Any], key: str) -> "ModuleFactory":
        """From a name, a class or function, or a module to copy."""
        if isinstance(network, nn.Module):
            return cls(lambda: copy.deepcopy(network), {})
        target = import_object(network, key) if isinstance(network, str) else network
        require(
            callable(target) and not isinstance(target, nn.Module),
            f"{key}={network} is no class or function: name one that returns a new network.",
        )
        return cls(target, arguments)

    @property
    def name(self) -> str:
        return getattr(self.target, "__name__", type(self.target).__name__)

    def __call__(self) -> nn.Module:
        try:
            module = self.target(**self._prepared())
        except Exception as error:  # a user's code can raise anything
            raise UserError(
                f"{self.name} cannot be built from teacher.args={self.arguments} ({type(error).__name__}: "
                f"{summarize_error(error)}): give the arguments that it was trained with, as in teacher.args={{width:32}}."
            ) from error
        require(
            isinstance(module, nn.Module) and any(True for _ in module.parameters()),
            f"{self.name} returned a {type(module).__name__}, not a network: name one that returns an nn.Module.",
        )
        return module.float()

    def _prepared(self) -> dict[str, Any]:
        """Where the signature asks for a dataclass, it is filled from the mapping, or from all the arguments."""
        hints: dict[str, Any] = {}
        with suppress(NameError, TypeError):
            hints = typing.get_type_hints(self.target.__init__ if inspect.isclass(self.target) else self.target)
        configs = {name: kind for name, kind in hints.items() if is_dataclass(kind) and name != "return"}
        arguments = self.arguments
        if list(inspect.signature(self.target).parameters) == list(configs) and len(configs) == 1:
            arguments = arguments if arguments.keys() == configs.keys() else dict.fromkeys(configs, arguments)
        return {name: configs[name](**v) if name in configs else _nested(v) for name, v in arguments.items()}  # type: ignore[operator]


def _nested(value: Any) -> Any:
    if isinstance(value, dict):
        return _Config({name: _nested(item) for name, item in value.items()})
    return [_nested(item) for item in value] if isinstance(value, list) else value


def read_arguments(given: Any, beside: Path) -> dict[str, Any]:
    """A mapping, or the name of a YAML or JSON file that holds one, here or in the folder `beside`."""
    if isinstance(given, str):
        path = next((path for path in (Path(given).expanduser(), beside / given) if path.is_file()), None)
        if path is None:
            raise UserError(f"teacher.args={given} is no file: give a YAML file, or write teacher.args={{width:32}}.")
        try:
            read = json.loads if path.suffix == ".json" else lambda content: yaml.load(content, _Loader)
            given = read(path.read_bytes()) or {}
        except (yaml.YAMLError, ValueError) as error:
            raise UserError(f"{path} is not plain YAML or JSON ({error}): correct it.") from error
    require(isinstance(given, dict), f"teacher.args must map names to values, as in {{width:32}}, and is {given!r}.")
    return json.loads(json.dumps(given, default=str))
