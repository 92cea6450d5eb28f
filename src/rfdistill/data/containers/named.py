"""The containers of named arrays. Each is a function that yields them unread, and a line in `CONTAINERS`."""

import pickle
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open

from rfdistill.data.containers import arrays, parquet, tables
from rfdistill.data.containers.arrays import LazyArray
from rfdistill.data.containers.records import DataFile, ReadState
from rfdistill.errors import UserError, require, summarize_error

Values = LazyArray | list[DataFile]  # an array, or a file for each row
Container = Callable[[Path, DataFile, ReadState], AbstractContextManager[Mapping[str, Values]]]


def to_array(value: Any) -> np.ndarray:
    """Return `value` as an array. Floating-point tensors become float32, since NumPy has no bfloat16."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        return (value.float() if value.is_floating_point() else value).numpy()
    return np.asarray(value)


def _wrap(name: str, file: DataFile, source: Any) -> LazyArray:
    """Return `source`, which has a shape and can be sliced, as an array that is read a few rows at a time."""
    shape = tuple(source.shape)
    read = (lambda rows: to_array(source[rows])) if shape else (lambda rows: to_array(source[()])[None][rows])
    return LazyArray.from_slices(name, f"{name} in {file.display_name}", shape or (1,), read)


@contextmanager
def _report_damage(file: DataFile, kind: str, *errors: type[Exception]) -> Iterator[None]:
    expected: tuple[type[Exception], ...] = (OSError, ValueError, *errors)
    try:
        yield
    except expected as error:
        raise UserError(
            f"{file.display_name} is not a whole {kind} ({summarize_error(error)}): save it again."
        ) from error


@contextmanager
def _open_npy(path: Path, file: DataFile, state: ReadState) -> Iterator[Mapping[str, Values]]:
    yield {path.stem: arrays.open_array(file)}


@contextmanager
def _open_safetensors(path: Path, file: DataFile, state: ReadState) -> Iterator[Mapping[str, Values]]:
    with _report_damage(file, "safetensors file", SafetensorError):
        tensors = safe_open(path, "pt")
    names = tensors.keys()
    yield {name: _wrap(name, file, tensors.get_tensor(name)) for name in names}  # views of the mapped file


@contextmanager
def _open_tensors(path: Path, file: DataFile, state: ReadState) -> Iterator[Mapping[str, Values]]:
    """Yield the tensors that `torch.save` wrote: one, or nested dictionaries and sequences of them."""
    try:
        with _report_damage(file, "PyTorch file", RuntimeError, EOFError):
            content = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError as error:
        raise UserError(
            f"{path} holds objects, which could run code: save tensors, or a dictionary of them."
        ) from error
    yield {name or path.stem: _wrap(name or path.stem, file, tensor) for name, tensor in _iter_tensors(content)}


def _iter_tensors(content: Any, name: str = "") -> Iterator[tuple[str, torch.Tensor]]:
    """Yield each tensor under its keys, joined by slashes. A list is of rows, or of episodes if it has dictionaries."""
    if isinstance(content, list) and len({getattr(item, "shape", None) for item in content} | {None}) == 2:
        content = torch.stack(content) if len(content) > 2 else tuple(content)
    if isinstance(content, torch.Tensor):
        yield name, content
    elif isinstance(content, Mapping | list | tuple):
        keys = ["samples", "labels"] if isinstance(content, tuple) and len(content) == 2 else None
        keys = keys or [
            f"episode_{index}" if isinstance(content, list) else str(index) for index in range(len(content))
        ]
        for key, item in content.items() if isinstance(content, Mapping) else zip(keys, content, strict=True):
            yield from _iter_tensors(item, f"{name}/{key}".lstrip("/"))


@contextmanager
def _open_hdf5(path: Path, file: DataFile, state: ReadState) -> Iterator[Mapping[str, Values]]:
    import h5py

    found: dict[str, Values] = {}

    def add(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            require(not (item.external or item.is_virtual), f"{name} in {path} is stored in other files: copy it in.")
            found[name] = _wrap(name, file, item.asstr()[...] if h5py.check_string_dtype(item.dtype) else item)

    with _report_damage(file, "HDF5 file"):
        opened = h5py.File(path)
    with opened:
        opened.visititems(add)
        yield found


@contextmanager
def _open_zarr(path: Path, file: DataFile, state: ReadState) -> Iterator[Mapping[str, Values]]:
    import zarr

    with _report_damage(file, "zarr store", zipfile.BadZipFile, KeyError):
        root = zarr.open(store=zarr.storage.ZipStore(path) if path.is_file() else path, mode="r")
        members = root.members(max_depth=None) if isinstance(root, zarr.Group) else [(path.name.split(".")[0], root)]
        found = {name: item for name, item in members if isinstance(item, zarr.Array)}
    for name, item in found.items():
        codecs = repr((item.filters, item.compressors, item.serializer)).lower()
        require("pickle" not in codecs, f"{name} in {path} is pickled, and so could run code: save plain numbers.")
    yield {name: _wrap(name, file, item) for name, item in found.items()}


@contextmanager
def _open_table(path: Path, file: DataFile, state: ReadState) -> Iterator[Mapping[str, Values]]:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as workbook:
            state.count_bytes(sum(info.file_size for info in workbook.infolist()), str(path))
    else:
        state.count_bytes(path.stat().st_size, str(path))
    yield {
        name: _wrap(name, file, rows) for name, rows in tables.parse_numbers(tables.read_table(path), str(path)).items()
    }


# Of a folder, only the first of these kinds that it has is read: the rest is more likely a checkpoint, or notes.
CONTAINERS: tuple[dict[str, Container], ...] = (
    {
        ".npz": lambda path, file, state: arrays.open_npz(file),
        ".npy": _open_npy,
        ".safetensors": _open_safetensors,
        ".parquet": lambda path, file, state: parquet.open_columns(file, state),
    },
    {".h5": _open_hdf5, ".hdf5": _open_hdf5, ".zarr": _open_zarr, ".zarr.zip": _open_zarr},
    {".pt": _open_tensors, ".pth": _open_tensors},
    dict.fromkeys(tables.SUFFIXES, _open_table),
)


def find_containers(root: Path) -> dict[Path, Container]:
    """Return the files of named arrays at `root`, each with what opens it. A zarr folder counts as one file."""
    paths = list(_iter_files(root))
    for containers in CONTAINERS:
        found = {
            path: container
            for path in paths
            for suffix, container in containers.items()
            if (".zarr" if path.is_dir() else path.name.lower()).endswith(suffix)
        }
        if found:
            return found
    return {}


def is_zarr(folder: Path) -> bool:
    """Say whether `folder` is a zarr group or array, of either version."""
    return any((folder / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def _iter_files(path: Path) -> Iterator[Path]:
    """Yield the files and zarr folders at `path` in sorted order, without hidden ones or the lock files of Office."""
    if path.is_file() or is_zarr(path):
        yield path
    elif path.is_dir():
        for child in sorted(path.iterdir()):
            if not child.name.startswith((".", "~$")) and not (child.is_symlink() and child.is_dir()):
                yield from _iter_files(child)
