"""Torch and safetensors checkpoint files, read and written as nested containers of tensors and plain data."""

import io
import logging
import pickle
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import save
from torch import Tensor, nn

from rfdistill.errors import UserError, require, summarize_error
from rfdistill.models.formats import foreign_lora, stand_ins
from rfdistill.models.formats.weight_location import is_ema_name, iter_leaves
from rfdistill.storage import atomic
from rfdistill.storage.privacy import hide_paths

log = logging.getLogger(__name__)

SUFFIXES = (".pt", ".pth", ".ckpt", ".bin", ".safetensors", ".tar")
_SAVE_WEIGHTS_ALONE = (
    "where you trust the file, load it and save the weights alone, with torch.save(model.state_dict(), PATH)."
)


@dataclass(frozen=True)
class CheckpointFile:
    """The contents of a checkpoint file.

    `tree` is its nested dicts and lists of tensors and plain data, with a `StandIn` for any other object. `metadata`
    is a safetensors file's header, and None for a file that torch wrote.
    """

    tree: Any
    metadata: dict[str, str] | None = None

    def write(self, path: Path) -> None:
        """Write the checkpoint atomically, in the format that it was read from: torch or safetensors.

        Of each absolute path in it, such as that of the training data, only the last name is written.
        """
        if self.metadata is None:
            atomic.write_bytes(path, self._serialize(hides_paths=True).getbuffer())
        else:
            tensors = {name: value.contiguous().clone() for name, value in self.tree.items()}
            atomic.write_bytes(
                path, save(tensors, {key: hide_paths(text) for key, text in self.metadata.items()} or None)
            )

    def _serialize(self, hides_paths: bool = False) -> io.BytesIO:
        """Return the tree as a torch file in memory, since torch turns a full disk into an error with no cause."""
        buffer = io.BytesIO()
        stand_ins.save_with_stand_ins(self.tree, buffer, hides_paths)
        return buffer

    def __reduce__(self) -> tuple[Any, ...]:
        """Copy it, or send it to a spawned process, as a torch file: the stand-ins' classes cannot be imported."""
        return _deserialize, (self._serialize().getvalue(), self.metadata)


def _deserialize(content: bytes, metadata: dict[str, str] | None) -> CheckpointFile:
    return CheckpointFile(stand_ins.load_with_stand_ins(io.BytesIO(content)), metadata)


def read_checkpoint_file(path: Path) -> CheckpointFile:
    """Read a torch or safetensors checkpoint onto the CPU, without running any code that it holds.

    An optimizer's state is emptied: it is twice the size of the weights, and would not match the new ones.
    """
    with path.open("rb") as file:
        start = file.read(64)
    require(not start.startswith(b"version https://git-lfs"), f"{path} is a Git LFS pointer: run git lfs pull.")
    if lora := foreign_lora.find_lora_file(file for file in path.parent.iterdir() if file != path):
        log.warning(
            "%s is read without the LoRA %s beside it. To use it, %s.", path, lora.name, foreign_lora.MERGE_ADVICE
        )
    try:
        if start[8:9] == b"{":  # safetensors: the header's length in 8 bytes, then JSON
            with safe_open(path, "pt") as opened:
                tensors = {name: opened.get_tensor(name) for name in opened.keys()}  # noqa: SIM118
                return CheckpointFile(tensors, opened.metadata() or {})
        with path.open("rb") as file:
            tree = stand_ins.load_with_stand_ins(file)
    except Exception as error:  # a damaged pickle can raise anything
        raise UserError(_explain_failure(path, start, error)) from error
    _empty_optimizer_states(tree)
    _check_pickled_weights(tree, path)
    return CheckpointFile(tree)


def _explain_failure(path: Path, start: bytes, error: BaseException) -> str:
    """Return the message for a file that begins with `start` and could not be read: it holds code, or is damaged."""
    if isinstance(error, pickle.UnpicklingError):
        error = error.__context__ or error  # without torch's advice to load it unrestricted
    refused_global = re.search(r"GLOBAL ([\w.]+)", str(error))
    if refused_global or isinstance(error, stand_ins.FunctionCallError):
        name = refused_global[1] if refused_global else error
        return f"{path} holds a pickled {name}, and opening that could run code: {_SAVE_WEIGHTS_ALONE}"
    cause = summarize_error(error).partition(". ")[0]
    # A bare pickle, or torch's format before 1.6, with an instruction that torch does not allow.
    is_whole = start.startswith(pickle.PROTO) and isinstance(error, pickle.UnpicklingError)
    if start.startswith(b"PK"):
        try:
            with zipfile.ZipFile(path) as archive:
                is_whole = any(name.endswith("/data.pkl") for name in archive.namelist()) and not archive.testzip()
        except zipfile.BadZipFile:
            cause = "it is cut short"
    if is_whole:
        return f"{path} is pickled in a way that could run code ({cause}): {_SAVE_WEIGHTS_ALONE}"
    return f"{path} is no checkpoint of torch or safetensors ({cause}): copy it again."


def _empty_optimizer_states(node: Any) -> None:
    """Empty the `state` of each optimizer in nested containers. Its `load_state_dict` then starts it afresh."""
    if isinstance(node, dict):
        if "param_groups" in node and "state" in node:
            node["state"] = {}
        node = list(node.values())
    if isinstance(node, list | tuple):
        for item in node:
            _empty_optimizer_states(item)


def _check_pickled_weights(tree: Any, path: Path) -> None:
    """Refuse a checkpoint with weights that only a pickled object holds, since they would be passed over silently."""
    leaves = list(iter_leaves(tree))
    readable = {_locate_storage(leaf) for _, leaf in leaves if isinstance(leaf, Tensor)}
    for keys, leaf in leaves:
        if not isinstance(leaf, stand_ins.StandIn):
            continue
        name, place = type(leaf).dotted_name, ".".join(map(str, keys))
        tensors = list(_iter_inner_tensors(leaf))
        hidden = [tensor for tensor in tensors if _locate_storage(tensor) not in readable]
        # Any other tensor is metadata, such as a callback's best score.
        weights = [
            tensor
            for tensor in hidden
            if isinstance(tensor, nn.Parameter) or not readable or (is_ema_name(place) and tensor.ndim > 1)
        ]
        require(
            not weights,
            f"{path} holds weights inside a pickled {name}{place and f' at {place}'}, and opening that could run code: "
            f"{_SAVE_WEIGHTS_ALONE}",
        )
        if any(isinstance(tensor, nn.Parameter) for tensor in tensors):
            log.info("%s in %s is a pickled %s: an export leaves the old weights in it.", place, path.name, name)


def _iter_inner_tensors(root: stand_ins.StandIn) -> Iterator[Tensor]:
    """Yield each tensor that a stand-in holds at any depth. Its parts may refer to each other in cycles."""
    pending: list[Any] = [root]
    seen = set()
    while pending:
        node = pending.pop()
        if id(node) in seen:
            continue
        seen.add(id(node))
        if isinstance(node, Tensor):
            yield node
        if isinstance(node, stand_ins.StandIn):
            pending += [node.args, node.state]
        if isinstance(node, dict | list | tuple):
            pending += node.values() if isinstance(node, dict) else node


def _locate_storage(tensor: Tensor) -> int:
    """Return a number that two tensors have in common if they share their memory."""
    return id(tensor) if tensor.layout != torch.strided else tensor.untyped_storage().data_ptr()
