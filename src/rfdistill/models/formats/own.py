"""The adapters for networks that are trained here: our `ConditionalNetwork`, or the user's own architecture."""

import inspect
import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from rfdistill.data.images import ImageSet
from rfdistill.errors import UserError, require, summarize_error
from rfdistill.flow import keys
from rfdistill.models.adapter import ModelAdapter
from rfdistill.models.call import CallSpec
from rfdistill.models.conditional_network import ConditionalNetwork
from rfdistill.models.convention import Convention
from rfdistill.models.formats.factory import ModuleFactory
from rfdistill.models.formats.in_memory import ModuleAdapter
from rfdistill.models.network import Network, build_untrained
from rfdistill.runtime.imports import import_object
from rfdistill.storage.formats import file_digest

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class OwnAdapter(ModuleAdapter):
    """Builds, calls and saves a `ConditionalNetwork(**arguments)`."""

    arguments: dict[str, Any]

    @classmethod
    def from_arguments(cls, arguments: dict[str, Any]) -> "OwnAdapter":
        """Return the adapter for the network with these constructor `arguments`."""
        with torch.random.fork_rng(devices=[]):
            template = ConditionalNetwork(**arguments)
        return cls(template, CallSpec(("x", "t", "y") if arguments["labels"] else ("x", "t")), arguments)

    @property
    def architecture(self) -> dict[str, Any]:
        """The class name, the call and the constructor's arguments, as JSON."""
        return {**super().architecture, "own_network": True, "args": self.arguments}

    def build(self) -> nn.Module:
        """Return a new, untrained network."""
        return ConditionalNetwork(**self.arguments)


def read_own_network(folder: Path, manifest: Mapping[str, Any]) -> tuple[nn.Module, ModelAdapter]:
    """Load the `ConditionalNetwork` that rfdistill saved in `folder`, and return it with its adapter."""
    adapter = OwnAdapter.from_arguments(manifest["args"])
    return adapter.load(folder), adapter


def build_own_network(
    config: Mapping[str, Any],
    shape: tuple[int, ...],
    train: ImageSet,
    labels: int | None,
    convention: Convention,
    key: keys.Key,
) -> Network:
    """Build an untrained, frozen network for points of `shape`, and for the conditions of `train` or else `labels`."""
    conditions = {}
    for name, array in train.conditions.items():
        is_whole = array.dtype.kind == "i" and array.min() >= 0
        is_mask = array.ndim == 2 and (array.dtype.kind == "b" or (is_whole and array.max() == 1))
        vocabulary = int(array.max()) + 1 if is_whole and array.ndim < 3 and not is_mask else None
        conditions[name] = {"shape": list(array.shape[1:]), "is_mask": bool(is_mask), "vocabulary": vocabulary}
    arguments = {"shape": list(shape), "conditions": conditions, "config": dict(config)}
    try:
        adapter = OwnAdapter.from_arguments(arguments | {"has_pixels": train.holds_images, "labels": labels})
    except (TypeError, ValueError, IndexError, KeyError) as error:
        raise UserError(f"network is no valid UNet2DModel ({summarize_error(error)}): correct it.") from error
    return build_untrained(adapter, convention, key).freeze()


@dataclass(frozen=True, eq=False)
class TargetAdapter(ModuleAdapter):
    """Builds, calls and saves the architecture that `network._target_` names, whose code has the digest `source`."""

    factory: ModuleFactory
    source: str

    @property
    def architecture(self) -> dict[str, Any]:
        """The class name, the call and the constructor's arguments, as JSON."""
        return {
            **super().architecture,
            "class": self.factory.name,
            "args": self.factory.arguments,
            "source": self.source,
        }

    def build(self) -> nn.Module:
        """Return a new, untrained network."""
        return self.factory()


def build_target_network(config: Mapping[str, Any], convention: Convention, key: keys.Key) -> Network:
    """Build the untrained, frozen network of the user's class that `config` describes. Its call is not yet bound."""
    arguments = {name: value for name, value in config.items() if name != "_target_"}
    require(
        "_target_" not in json.dumps(arguments),
        "network has a _target_ among its arguments, which an export could not rebuild: build that part in a function.",
    )
    log.info("Training %s, with %s.", config["_target_"], arguments or "no arguments")
    factory = ModuleFactory.resolve(config["_target_"], arguments, "network._target_")
    with torch.random.fork_rng(devices=[]):
        template = factory()
    source = file_digest(Path(inspect.getfile(import_object(config["_target_"], "network._target_"))))[:16]
    return build_untrained(TargetAdapter(template, CallSpec(), factory, source), convention, key).freeze()
