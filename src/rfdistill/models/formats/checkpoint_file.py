"""Checkpoint files, as trees of tensors and plain data."""

import argparse
import collections
import copy
import datetime
import pathlib
import pickle
import re
import types
import typing
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from rfdistill.errors import UserError, require, summarize_error
from rfdistill.storage import atomic

SUFFIXES = (".pt", ".pth", ".ckpt", ".bin", ".safetensors", ".tar")
_OPTIMISER = re.compile(r"(\w+_)?opt(im\w*)?(_\w+|\d)?", re.IGNORECASE)


@dataclass(frozen=True)
class CheckpointFile:
    """`metadata` is a safetensors file's header, and None for a file that torch wrote."""

    tree: Any
    metadata: dict[str, str] | None = None

    def write(self, path: Path) -> None:
        if self.metadata is None:
            atomic.write_tensors(path, self.tree)
        else:
            tensors = {name: value.contiguous().clone() for name, value in self.tree.items()}
            atomic.write_bytes(path, save(tensors, self.metadata or None))


def read_checkpoint_file(path: Path) -> CheckpointFile:
    """Without the optimiser's state, which is twice the weights' size and belongs to the old ones."""
    with path.open("rb") as file:
        start = file.read(64)
    require(not start.startswith(b"version https://git-lfs"), f"{path} is a Git LFS pointer: run git lfs pull.")
    try:
        if start[8:9] == b"{":
            with safe_open(path, "pt") as opened:
                return CheckpointFile(
                    {name: opened.get_tensor(name) for name in opened.keys()}, opened.metadata() or {}
                )  # noqa: SIM118
        with torch.serialization.safe_globals(_plain_data()):
            tree = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, ValueError, LookupError, SafetensorError, OSError) as error:
        if found := re.search(r"GLOBAL ([\w.]+)", str(error)):
            raise UserError(
                f"{path} holds a pickled {found[1]}, and opening that could run code: where you trust the file, "
                "load it and save the weights alone, with torch.save(model.state_dict(), PATH)."
            ) from error
        cause = "it is cut short" if start[:2] == b"PK" and not zipfile.is_zipfile(path) else summarize_error(error)
        raise UserError(f"{path} is no checkpoint of torch or safetensors ({cause}): copy it again.") from error
    return CheckpointFile(_without_optimiser(tree))


def _without_optimiser(tree: Any) -> Any:
    if not isinstance(tree, dict):
        return tree
    kept = copy.copy(tree)
    for name, value in tree.items():
        states = value if isinstance(value, list) and value else [value]
        known = all(isinstance(state, dict) and "param_groups" in state for state in states)
        if known or (_OPTIMISER.fullmatch(str(name)) and all(isinstance(s, dict) and "state" in s for s in states)):
            del kept[name]
        else:
            kept[name] = _without_optimiser(value)
    return kept


def _plain_data() -> list[Any]:
    """What training scripts save beside the weights. Building these runs nothing that the file chooses."""
    from lightning.fabric.utilities.data import AttributeDict

    arrays = [np.zeros(1).__reduce__()[0], np.float64(0).__reduce__()[0]]
    renamed = [(f, f"numpy.{core}.multiarray.{f.__name__}") for f in arrays for core in ("core", "_core")]  # type: ignore[union-attr]
    dtypes = {type(np.dtype(code)) for code in "?bBhHiIlLqQefdUS"}
    attributes = [(AttributeDict, f"{package}.utilities.{module}.AttributeDict") for package, module in _LIGHTNINGS]
    return [
        *(argparse.Namespace, types.SimpleNamespace, collections.defaultdict, dict, list, tuple, int, float, range),
        *(pathlib.PosixPath, pathlib.PurePosixPath, datetime.datetime, datetime.timedelta, typing.Any),
        *(np.ndarray, np.dtype, *dtypes, *renamed, *attributes, torch.torch_version.TorchVersion),
    ]


_LIGHTNINGS = (
    *(("lightning.fabric", "data"), ("lightning_fabric", "data")),
    *(("lightning.pytorch", "parsing"), ("pytorch_lightning", "parsing")),
)
