"""Finding the named arrays in .npz, .npy, .safetensors and Parquet files, without unpickling anything."""

import io
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open

from rfdistill.data.containers import arrays, parquet
from rfdistill.data.containers.records import DataFile, ReadState
from rfdistill.data.containers.tree import file_on_disk
from rfdistill.data.split_names import SPLITS, find_split_in_name, parse_split_name
from rfdistill.errors import UserError, require, summarize_error

SUFFIXES = (".npz", ".npy", ".safetensors", ".parquet")

Values = np.ndarray | list[DataFile]  # an array, or a file for each row


@dataclass(frozen=True)
class Part:
    """The rows of a named array that one `file` holds for one `split`.

    `is_column` says that each is one plain value, and `class_names` may name its numbers.
    """

    name: str
    split: str | None
    file: DataFile
    read: Callable[[], Values]
    is_column: bool
    class_names: list[str] | None = None


def list_parts(root: Path, state: ReadState) -> dict[str, list[Part]]:
    """Return the arrays in the file or folder `root` by name. `x_train` and `x_test` are two parts of `x`."""
    require(root.exists(), f"{root} is not a folder or a file: check the path.")
    paths = [root] if root.is_file() else sorted(root.rglob("*"))
    paths = [path for path in paths if path.suffix.lower() in SUFFIXES and path.is_file() and path.name[0] != "."]
    require(paths, f"{root} is or holds no {', '.join(SUFFIXES)} file: save the arrays in one of those.")
    parts: dict[str, list[Part]] = {}
    for path in paths:
        file = file_on_disk(path, root.parent if root.is_file() else root)
        file = DataFile(file.name, file.display_name, file.open, cache(file.digest))
        file_split = find_split_in_name(str(file.name.with_suffix("")))
        for key, read, is_column, class_names in _iter_arrays(path, file, state):
            name, split = _remove_split(key)
            parts.setdefault(name, []).append(Part(name, split or file_split, file, read, is_column, class_names))
    # One order for all arrays, whatever order their parts were saved in.
    return {name: sorted(found, key=lambda part: part.split or "") for name, found in parts.items()}


def _remove_split(key: str) -> tuple[str, str | None]:
    """Return an array's name without the word for its split, and that split or None.

    >>> [_remove_split(key) for key in ("low_res_train", "val/x", "test")]
    [('low_res', 'train'), ('x', 'validation'), ('test', None)]
    """
    for pattern in (r"(?P<name>.+)[_./ -](?P<split>[^_./ -]+)", r"(?P<split>[^_./ -]+)[_./ -](?P<name>.+)"):
        if (match := re.fullmatch(pattern, key)) and (split := parse_split_name(match["split"])) in SPLITS:
            return match["name"], split
    return key, None


def _iter_arrays(
    path: Path, file: DataFile, state: ReadState
) -> Iterator[tuple[str, Callable[[], Values], bool, list[str] | None]]:
    """Yield the key of each array in one file, a function that reads it, and its `is_column` and `class_names`."""
    if file.suffix == ".npy":
        yield path.stem, lambda: _read_whole(arrays.open_array(file), state), _is_column(arrays.open_array(file)), None
    elif file.suffix == ".npz":

        def read_member(key: str) -> np.ndarray:
            with arrays.open_npz(file) as members:
                return _read_whole(members[key], state)

        with arrays.open_npz(file) as members:
            columns = {key: _is_column(array) for key, array in members.items()}
        yield from ((key, partial(read_member, key), is_column, None) for key, is_column in columns.items())
    elif file.suffix == ".safetensors":
        try:
            tensors = safe_open(path, "pt")
        except (SafetensorError, OSError) as error:
            cause = summarize_error(error)
            raise UserError(f"{path} is not a whole safetensors file ({cause}): save it again.") from error

        def read_tensor(key: str) -> np.ndarray:
            tensor = tensors.get_tensor(key)  # a view of the file, which is mapped into memory
            state.count_bytes(tensor.nbytes, f"{key} in {path}")
            return to_array(tensor)

        keys = tensors.keys()
        for key in keys:
            yield key, partial(read_tensor, key), math.prod(tensors.get_slice(key).get_shape()[1:]) == 1, None
    else:
        with parquet.open_table(file) as table:
            schema = table.schema_arrow
        names = parquet.read_class_names(schema.metadata or {})
        for column in schema:
            yield (
                column.name,
                partial(_read_column, file, column.name, state),
                parquet.is_plain(column.type),
                names.get(column.name),
            )


def _is_column(array: arrays.LazyArray) -> bool:
    return math.prod(array.shape[1:]) == 1 and not array.dtype.hasobject


def to_array(value: Any) -> np.ndarray:
    """Return `value` as an array. Floating-point tensors become float32, since NumPy has no bfloat16."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        return (value.float() if value.is_floating_point() else value).numpy()
    return np.asarray(value)


def _read_whole(array: arrays.LazyArray, state: ReadState) -> np.ndarray:
    """Read a NumPy array within the size limit. A single number becomes one row."""
    state.count_bytes(array.nbytes, array.display_name)
    require(math.prod(array.shape), f"{array.display_name} is empty: fill it, or leave it out.")
    return (array if array.shape else replace(array, shape=(1,))).read_all()


def _read_column(file: DataFile, name: str, state: ReadState) -> Values:
    """Read a Parquet column: encoded images as a file for each row, and numbers, text or nested lists as an array."""
    import pyarrow as pa
    from pyarrow import compute

    parquet.count_bytes(file, [name], state)
    with parquet.open_table(file) as table:
        column = table.read([name])[name].combine_chunks()
    where = f"The column {name} of {file.display_name}"
    if parquet.holds_bytes(column.type):
        cells: list[Any] = [cell.get("bytes") if isinstance(cell, dict) else cell for cell in column.to_pylist()]
        require(all(cells), f"{where} lacks an image in some row: export the set with its images.")
        return [
            DataFile(
                PurePosixPath(file.name, name, f"{row}.png"),
                f"{where}, row {row}",
                partial(io.BytesIO, cell),
                file.digest,
            )
            for row, cell in enumerate(cells)
        ]
    if isinstance(column.type, pa.FixedShapeTensorType):
        return column.to_numpy_ndarray()
    column, shape = getattr(column, "storage", column), [len(column)]
    while pa.types.is_nested(column.type) and not pa.types.is_struct(column.type):
        lengths = compute.unique(compute.list_value_length(column)).to_pylist()
        require(len(lengths) == 1 and lengths[0], f"{where} has rows of different lengths: pad them, and add a mask.")
        column, shape = column.flatten(), [*shape, lengths[0]]
    return column.to_numpy(zero_copy_only=False).reshape(shape)
