"""A user's network class with a checkpoint file, which is exported with new weights and otherwise as it was."""

import logging
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from rfdistill.errors import require
from rfdistill.models.adapter import ModelAdapter
from rfdistill.models.call import CallSpec
from rfdistill.models.copying import copy_module
from rfdistill.models.formats.checkpoint_file import SUFFIXES, CheckpointFile, read_checkpoint_file
from rfdistill.models.formats.factory import ModuleFactory, read_arguments
from rfdistill.models.formats.in_memory import ModuleAdapter
from rfdistill.models.formats.weight_location import WeightLocation, find_weights, iter_leaves
from rfdistill.settings.teacher import NetworkSource

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class CheckpointAdapter(ModuleAdapter):
    """Builds, calls and exports a network of the user's class whose weights came from a checkpoint file.

    `file` is that file's name, `content` what it held, and `location` where in it the weights were. `args_file` is the
    file of constructor arguments beside it, if any, which is exported too because the user's code may need it.
    """

    factory: ModuleFactory
    file: str
    content: CheckpointFile
    location: WeightLocation
    args_file: Path | None

    @property
    def architecture(self) -> dict[str, Any]:
        """The class name, constructor arguments and call arguments, as JSON."""
        return {**super().architecture, "class": self.factory.name, "args": self.factory.arguments}

    def build(self) -> nn.Module:
        """Return a new, untrained module from the user's class or function."""
        return self.factory()

    def list_stored_tensors(self, module: nn.Module) -> list[tuple[str, Tensor]]:
        """Return the module's buffers, and every tensor of the checkpoint."""
        leaves = ((".".join(map(str, path)), leaf) for path, leaf in iter_leaves(self.content.tree))
        return [*module.named_buffers(), *((name, leaf) for name, leaf in leaves if isinstance(leaf, Tensor))]

    def export(self, module: nn.Module, folder: Path) -> tuple[str, dict[str, Any]]:
        """Write the original checkpoint into `folder`, with the weights of `module` in place of the old ones.

        Returns the network's subfolder, which is ".", and the manifest fields needed to load it again.
        """
        tree = self.location.with_weights(self.content.tree, module.state_dict())
        replace(self.content, tree=tree).write(folder / self.file)
        if self.args_file:
            shutil.copyfile(self.args_file, folder / self.args_file.name)
        return ".", {**self.manifest_fields(), "file": self.file, "place": self.location.name}

    def export_component(self, module: nn.Module, folder: Path) -> dict[str, Any]:
        """Write one network of a mixture as a checkpoint, just as `export` does, and return its manifest fields."""
        return self.export(module, folder)[1]

    def round_as_exported(self, module: nn.Module) -> nn.Module:
        """Return a copy of `module` with its weights rounded to the dtypes of the original checkpoint."""
        rounded = copy_module(module)
        tree = self.location.with_weights(self.content.tree, module.state_dict())
        rounded.load_state_dict(self.location.read(tree))
        return rounded


def read_checkpoint(path: Path, source: NetworkSource, manifest: Mapping[str, Any]) -> tuple[nn.Module, ModelAdapter]:
    """Build the module that `source` names, load a checkpoint's weights into it, and return it with its adapter.

    `path` is the checkpoint file, or a folder with one. `manifest` is empty unless rfdistill wrote the file; it then
    supplies what `source` leaves unset.
    """
    assert source.network is not None
    file = _find_checkpoint_file(path, manifest)
    args = manifest.get("args", {}) if source.args is None else source.args
    factory = ModuleFactory.resolve(source.network, read_arguments(args, file.parent), source.key)
    content = read_checkpoint_file(file)
    with torch.random.fork_rng(devices=[]):
        module = factory()
    location = find_weights(content.tree, module, source.weights or manifest.get("place"), file.name)
    module.load_state_dict(location.read(content.tree))
    if not manifest:
        _log_weight_choice(file, location)
    args_file = None
    if isinstance(args, str) and (file.parent / Path(args).name).is_file():
        args_file = file.parent / Path(args).name
    call_spec = CallSpec.from_setting(source.call, source.key.replace("network", "call"), manifest)
    adapter = CheckpointAdapter(
        template=copy_module(module),
        call_spec=call_spec,
        factory=factory,
        file=file.name,
        content=content,
        location=location,
        args_file=args_file,
    )
    return module, adapter


def _find_checkpoint_file(path: Path, manifest: Mapping[str, Any]) -> Path:
    """Return `path` if it is a file, else the file in it that the manifest names, else its only checkpoint file."""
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


def _log_weight_choice(file: Path, location: WeightLocation) -> None:
    """Log which weights of the checkpoint were loaded, and warn if an unused EMA file lies beside it."""
    kind = "the EMA weights" if location.is_ema else "the weights"
    where = "" if location.name == "root" else f" in {location.name}"
    others = f" (teacher.weights can name {', '.join(location.others)} instead)" if location.others else ""
    log.info("Taking %s%s of %s%s.", kind, where, file.name, others)
    ema_files = [other.name for other in file.parent.glob(f"*{file.suffix}") if "ema" in other.stem.lower().split("_")]
    if ema_files and file.name not in ema_files and not location.is_ema:
        log.warning("%s lies beside it, and an EMA usually samples better: teacher.path can name that.", ema_files[0])
