"""A user's class with a checkpoint file, which comes back with new weights and otherwise as it was."""

import copy
import logging
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from rfdistill.errors import require
from rfdistill.models.adapter import ModelAdapter
from rfdistill.models.detect.call import CallSpec
from rfdistill.models.formats.checkpoint_file import SUFFIXES, CheckpointFile, read_checkpoint_file
from rfdistill.models.formats.factory import ModuleFactory, read_arguments
from rfdistill.models.formats.in_memory import ModuleAdapter
from rfdistill.models.formats.weight_location import WeightLocation, find_weights
from rfdistill.settings.teacher import NetworkSource

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class CheckpointAdapter(ModuleAdapter):
    """`companion` is the file of arguments beside the checkpoint, which its owner's code may need."""

    factory: ModuleFactory
    file: str
    content: CheckpointFile
    location: WeightLocation
    companion: Path | None

    @property
    def architecture(self) -> dict[str, Any]:
        return {**super().architecture, "class": self.factory.name, "args": self.factory.arguments}

    def build(self) -> nn.Module:
        return self.factory()

    def export(self, module: nn.Module, folder: Path) -> tuple[str, dict[str, Any]]:
        tree = self.location.with_weights(self.content.tree, module.state_dict())
        replace(self.content, tree=tree).write(folder / self.file)
        if self.companion:
            shutil.copyfile(self.companion, folder / self.companion.name)
        return ".", {**self.manifest_fields(), "file": self.file, "place": self.location.name}

    def export_component(self, module: nn.Module, folder: Path) -> dict[str, Any]:
        return self.export(module, folder)[1]

    def round_as_exported(self, module: nn.Module) -> nn.Module:
        rounded = copy.deepcopy(module)
        rounded.load_state_dict(self.location.read(self.location.with_weights(self.content.tree, module.state_dict())))
        return rounded


def read_checkpoint(path: Path, source: NetworkSource, manifest: Mapping[str, Any]) -> tuple[nn.Module, ModelAdapter]:
    """`path` is the file, or a folder with one. `manifest` is what we recorded beside it, if we wrote it."""
    assert source.network is not None
    file = _file(path, manifest)
    given = manifest.get("args", {}) if source.args is None else source.args
    factory = ModuleFactory.resolve(source.network, read_arguments(given, file.parent), source.key)
    archive = read_checkpoint_file(file)
    with torch.random.fork_rng(devices=[]):
        module = factory()
    placement = find_weights(archive.tree, module, source.weights or manifest.get("place"), file.name)
    module.load_state_dict(placement.read(archive.tree))
    if not manifest:
        _announce(file, placement)
    companion = file.parent / given if isinstance(given, str) and (file.parent / Path(given).name).is_file() else None
    way = CallSpec(tuple(source.call or manifest.get("call", ())), manifest.get("onehot"))
    return module, CheckpointAdapter(copy.deepcopy(module), way, factory, file.name, archive, placement, companion)


def _file(path: Path, manifest: Mapping[str, Any]) -> Path:
    if path.is_file():
        return path
    if "file" in manifest:
        return path / Path(manifest["file"]).name
    files = sorted(file for file in path.iterdir() if file.suffix in SUFFIXES and not file.name.startswith("."))
    require(
        len(files) == 1,
        f"{path} holds {len(files)} checkpoint files: give one, as in teacher.path={files[-1] if files else 'FILE'}.",
    )
    return files[0]


def _announce(file: Path, placement: WeightLocation) -> None:
    kind = "the EMA weights" if placement.is_ema else "the weights"
    place = "" if placement.name == "root" else f" in {placement.name}"
    others = f" (teacher.weights can name {', '.join(placement.others)} instead)" * bool(placement.others)
    log.info("Taking %s%s of %s%s.", kind, place, file.name, others)
    averages = [other.name for other in file.parent.glob(f"*{file.suffix}") if "ema" in other.stem.lower().split("_")]
    if averages and file.name not in averages and not placement.is_ema:
        log.warning("%s lies beside it, and an EMA usually samples better: teacher.path can name that.", averages[0])
