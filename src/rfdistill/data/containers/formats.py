"""The formats of named arrays. Each is a function that returns a file's arrays unread, and a line in `FORMATS`."""

import pickle
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from safetensors import SafetensorError, safe_open

from rfdistill.data.containers import parquet, tables
from rfdistill.data.containers.arrays import LazyArray, Part, open_npy, open_npz
from rfdistill.data.containers.files import DataFile, ReadState, report_damage
from rfdistill.errors import UserError, require

Format = Callable[[DataFile, ReadState], list[LazyArray]]


def _wrap(name: str, file: DataFile, source: Any) -> LazyArray:
    """Return `source`, which has a shape and can be sliced, as an array that is read a few rows at a time."""
    return LazyArray.from_slices(name, file.display_name, tuple(source.shape), source.__getitem__)


def _get_path(file: DataFile) -> str:
    """Return the path of a file whose library maps it into memory, and so cannot read it inside an archive."""
    require(not file.member, f"{file.display_name} cannot be read inside an archive: unpack it.")
    return file.path


def _open_safetensors(file: DataFile, state: ReadState) -> list[LazyArray]:
    with report_damage(file.display_name, "safetensors file", "save it again", SafetensorError):
        tensors = safe_open(_get_path(file), "pt")
    names = tensors.keys()
    return [_wrap(name, file, tensors.get_tensor(name)) for name in names]


def _open_tensors(file: DataFile, state: ReadState) -> list[LazyArray]:
    """Return the tensors that `torch.save` wrote: one, or nested dictionaries and sequences of them."""
    try:
        with report_damage(file.display_name, "PyTorch file"):
            content = torch.load(_get_path(file), "cpu", weights_only=True, mmap=zipfile.is_zipfile(file.path))
    except pickle.UnpicklingError as error:
        raise UserError(
            f"{file.path} holds objects, which could run code: save tensors, or a dictionary of them."
        ) from error
    return [_wrap(name or file.name.stem, file, tensor) for name, tensor in _iter_tensors(content)]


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


def _open_hdf5(file: DataFile, state: ReadState) -> list[LazyArray]:
    """Return the data sets in an HDF5 file. Each read opens it anew, so that thousands of files need not stay open."""
    import h5py

    @contextmanager
    def open_root() -> Iterator[Any]:
        with report_damage(file.display_name, "HDF5 file"), file.open() as stream, h5py.File(stream) as root:
            yield root

    def read(name: str, rows: Any) -> Any:
        with open_root() as root:
            return (root[name].asstr() if h5py.check_string_dtype(root[name].dtype) else root[name])[rows]

    def add(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            is_elsewhere = item.external or item.is_virtual
            require(not is_elsewhere, f"{name} in {file.display_name} is stored in other files: copy it in.")
            shapes[name] = item.shape

    shapes: dict[str, tuple[int, ...]] = {}
    with open_root() as root:
        root.visititems(add)
    return [
        LazyArray.from_slices(name, file.display_name, shape, partial(read, name)) for name, shape in shapes.items()
    ]


def _open_zarr(file: DataFile, state: ReadState) -> list[LazyArray]:
    import zarr

    path, stem = _get_path(file), file.name.name.split(".")[0]
    with report_damage(path, "zarr store", "save it again", KeyError):
        root = zarr.open(store=zarr.storage.ZipStore(path) if file.suffix == ".zip" else path, mode="r")
        members = root.members(max_depth=None) if isinstance(root, zarr.Group) else [(stem, root)]
        found = {name: item for name, item in members if isinstance(item, zarr.Array)}
    for name, item in found.items():
        codecs = repr((item.filters, item.compressors, item.serializer)).lower()
        require("pickle" not in codecs, f"{name} in {path} is pickled, and so could run code: save plain numbers.")
    return [_wrap(name, file, item) for name, item in found.items()]


def _open_table(file: DataFile, state: ReadState) -> list[LazyArray]:
    state.count_bytes(tables.count_unpacked_bytes(file), file.display_name)
    columns = tables.parse_numbers(tables.read_table(file), file.display_name)
    return [_wrap(name, file, rows) for name, rows in columns.items()]


# Of a folder, only the first of these groups that it has is read: the rest is more likely a checkpoint, or notes.
FORMATS: tuple[dict[str, Format], ...] = (
    {
        ".npz": lambda file, state: open_npz(file),
        ".npy": lambda file, state: [open_npy(file)],
        ".safetensors": _open_safetensors,
        ".parquet": parquet.open_columns,
    },
    {".h5": _open_hdf5, ".hdf5": _open_hdf5, ".zarr": _open_zarr, ".zarr.zip": _open_zarr},
    {".pt": _open_tensors, ".pth": _open_tensors},
    dict.fromkeys(tables.SUFFIXES, _open_table),
)
_BY_SUFFIX = {suffix: open_arrays for group in FORMATS for suffix, open_arrays in group.items()}
SUFFIXES = tuple(_BY_SUFFIX)


def _get_suffix(file: DataFile) -> str:
    return ".zarr.zip" if file.path.lower().endswith(".zarr.zip") else file.suffix


def select_containers(files: Sequence[DataFile]) -> list[DataFile]:
    """Return those of `files` that are of the first group of formats among them, loose files before packed ones."""
    found = next(filter(None, ([file for file in files if _get_suffix(file) in group] for group in FORMATS)), [])
    return [file for file in found if not file.member] or found


def open_parts(file: DataFile, state: ReadState) -> list[Part]:
    """Return a part for each array in a file of one of the formats."""
    return [Part(file, array) for array in _BY_SUFFIX[_get_suffix(file)](file, state)]
