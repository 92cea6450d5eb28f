"""Torch and safetensors checkpoint files, read and written as nested containers of tensors and plain data."""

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
_OPTIMIZER_KEY = re.compile(r"(\w+_)?opt(im\w*)?(_\w+|\d)?", re.IGNORECASE)
# The names under which Lightning's packages pickle their dict of hyperparameters.
_ATTRIBUTE_DICT_NAMES = (
    "lightning.fabric.utilities.data.AttributeDict",
    "lightning_fabric.utilities.data.AttributeDict",
    "lightning.pytorch.utilities.parsing.AttributeDict",
    "pytorch_lightning.utilities.parsing.AttributeDict",
)


@dataclass(frozen=True)
class CheckpointFile:
    """The contents of a checkpoint file.

    `tree` is its nested dicts and lists of tensors and plain data. `metadata` is a safetensors file's header, and None
    for a file that torch wrote.
    """

    tree: Any
    metadata: dict[str, str] | None = None

    def write(self, path: Path) -> None:
        """Write the checkpoint atomically, in the format that it was read from: torch or safetensors."""
        if self.metadata is None:
            atomic.write_tensors(path, self.tree)
        else:
            tensors = {name: value.contiguous().clone() for name, value in self.tree.items()}
            atomic.write_bytes(path, save(tensors, self.metadata or None))


def read_checkpoint_file(path: Path) -> CheckpointFile:
    """Read a torch or safetensors checkpoint onto the CPU, without running any code that it holds.

    The optimizer's state is dropped: it is twice the size of the weights, and would not match the new ones.
    """
    with path.open("rb") as file:
        start = file.read(64)
    require(not start.startswith(b"version https://git-lfs"), f"{path} is a Git LFS pointer: run git lfs pull.")
    try:
        if start[8:9] == b"{":  # safetensors: the header's length in 8 bytes, then JSON
            with safe_open(path, "pt") as opened:
                tensors = {name: opened.get_tensor(name) for name in opened.keys()}  # noqa: SIM118
                return CheckpointFile(tensors, opened.metadata() or {})
        with torch.serialization.safe_globals(_list_safe_globals()):
            tree = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, ValueError, LookupError, SafetensorError, OSError) as error:
        if match := re.search(r"GLOBAL ([\w.]+)", str(error)):
            raise UserError(
                f"{path} holds a pickled {match[1]}, and opening that could run code: where you trust the file, "
                "load it and save the weights alone, with torch.save(model.state_dict(), PATH)."
            ) from error
        cause = "it is cut short" if start[:2] == b"PK" and not zipfile.is_zipfile(path) else summarize_error(error)
        raise UserError(f"{path} is no checkpoint of torch or safetensors ({cause}): copy it again.") from error
    return CheckpointFile(_drop_optimizer_state(tree))


def _drop_optimizer_state(tree: Any) -> Any:
    """Return a copy of a checkpoint's nested dicts without the entries that hold an optimizer's state."""
    if not isinstance(tree, dict):
        return tree
    kept = copy.copy(tree)
    for name, value in tree.items():
        states = value if isinstance(value, list) and value else [value]
        has_param_groups = all(isinstance(state, dict) and "param_groups" in state for state in states)
        has_state = all(isinstance(state, dict) and "state" in state for state in states)
        if has_param_groups or (_OPTIMIZER_KEY.fullmatch(str(name)) and has_state):
            del kept[name]
        else:
            kept[name] = _drop_optimizer_state(value)
    return kept


def _list_safe_globals() -> list[Any]:
    """Return the classes and functions that `torch.load` may unpickle besides tensors.

    They are the plain data that training scripts save beside the weights. Building them runs no code that the file
    chooses.
    """
    from lightning.fabric.utilities.data import AttributeDict

    # The functions that unpickle arrays and scalars, under the module names of both NumPy 1 and NumPy 2.
    rebuilders: list[Any] = [np.zeros(1).__reduce__()[0], np.float64(0).__reduce__()[0]]
    named_rebuilders = [(f, f"numpy.{core}.multiarray.{f.__name__}") for f in rebuilders for core in ("core", "_core")]
    dtypes = {type(np.dtype(code)) for code in "?bBhHiIlLqQefdUS"}
    containers = [argparse.Namespace, types.SimpleNamespace, collections.defaultdict, dict, list, tuple]
    values = [int, float, range, pathlib.PosixPath, pathlib.PurePosixPath, datetime.datetime, datetime.timedelta]
    numpy_globals = [np.ndarray, np.dtype, *dtypes, *named_rebuilders]
    attribute_dicts = [(AttributeDict, name) for name in _ATTRIBUTE_DICT_NAMES]
    return [*containers, *values, typing.Any, *numpy_globals, *attribute_dicts, torch.torch_version.TorchVersion]
