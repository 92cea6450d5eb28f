"""Reading the columns of Parquet files: numbers, text, nested lists, and images as the Hugging Face hub serves them."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from rfdistill.data.containers.arrays import LazyArray
from rfdistill.data.containers.files import DataFile, ReadState, report_damage
from rfdistill.errors import require

_PICTURES_AT_ONCE, _CHUNK_VALUES = 64, 2**21
_VALUE_BYTES = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4, "INT64": 8, "DOUBLE": 8, "INT96": 12, "BYTE_ARRAY": 4}


def open_columns(file: DataFile, state: ReadState) -> list[LazyArray]:
    """Return each column of a Parquet file as an array."""
    _count_bytes(file, state)
    with _open_table(file) as table:
        schema, count = table.schema_arrow, table.metadata.num_rows
    class_names = _read_class_names(schema.metadata or {})

    def iter_batches(name: str, size: int) -> Iterator[Any]:
        with _open_table(file) as table:
            yield from (batch.column(0) for batch in table.iter_batches(size, columns=[name]))

    def iter_pictures(name: str) -> Iterator[np.ndarray]:
        for batch in iter_batches(name, _PICTURES_AT_ONCE):
            cells = [cell.get("bytes") if isinstance(cell, dict) else cell for cell in batch.to_pylist()]
            require(all(cells), f"{name} in {file.display_name} lacks an image in some row: export it with its images.")
            yield np.array(cells, object)

    def iter_values(name: str, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
        for batch in iter_batches(name, max(1, _CHUNK_VALUES // math.prod(shape))):
            rows = _to_rows(batch)
            require(
                rows is not None and rows.shape[1:] == shape,
                f"{name} in {file.display_name} has rows of different lengths: pad them, and add a mask.",
            )
            yield cast(np.ndarray, rows)

    def describe(name: str, arrow_type: Any) -> LazyArray:
        where = f"{name} in {file.display_name}"
        if _holds_bytes(arrow_type):
            return LazyArray(name, where, (count,), np.dtype(object), partial(iter_pictures, name), is_encoded=True)
        first = _to_rows(next(iter_batches(name, 1))) if count else np.zeros(0)
        first = np.zeros((1, 1, 1)) if first is None else first  # an empty list, which is refused once it is read
        shape = first.shape[1:]
        read = partial(iter_values, name, shape)
        return LazyArray(name, where, (count, *shape), first.dtype, read, class_names.get(name))

    return [describe(column.name, column.type) for column in schema]


@contextmanager
def _open_table(file: DataFile, **options: Any) -> Iterator[Any]:
    """Yield a Parquet file as pyarrow opens it, and turn the errors of reading a damaged one into a UserError."""
    from pyarrow import ArrowException, parquet

    with report_damage(file.display_name, "Parquet file", "download it again", ArrowException), file.open() as stream:
        yield parquet.ParquetFile(stream, buffer_size=2**20, pre_buffer=False, **options)


def _count_bytes(file: DataFile, state: ReadState) -> None:
    """Count the size that the columns unpack to against the limit in `state`, without unpacking them.

    The file states only their encoded size, in which a value that repeats is stored once.
    """
    import pyarrow as pa
    from pyarrow import compute

    def count_cells(array: Any) -> int:
        """Return the bytes of all texts or images in `array`, which holds each distinct one only once."""
        if pa.types.is_dictionary(array.type):
            return compute.sum(compute.binary_length(array.dictionary).take(array.indices)).as_py() or 0
        if pa.types.is_map(array.type):
            return count_cells(array.values)
        if pa.types.is_struct(array.type):
            return sum(map(count_cells, array.flatten()))
        return count_cells(array.flatten()) if pa.types.is_nested(array.type) else array.nbytes

    texts, encoded_texts = [], 0
    with _open_table(file) as table:
        for index in range(len(table.schema)):
            leaf = table.schema.column(index)
            chunks = [table.metadata.row_group(group).column(index) for group in range(table.num_row_groups)]
            width = _VALUE_BYTES.get(leaf.physical_type) or leaf.length
            state.count_bytes(width * sum(chunk.num_values for chunk in chunks), file.display_name)
            if leaf.physical_type == "BYTE_ARRAY":
                texts.append(leaf.path)
                encoded_texts += sum(chunk.total_uncompressed_size for chunk in chunks)
    replace(state).count_bytes(encoded_texts, file.display_name)  # on a copy, since they are counted again below
    with _open_table(file, read_dictionary=texts) as table:
        for group in range(table.num_row_groups if texts else 0):
            for column in table.read_row_group(group, texts).columns:
                state.count_bytes(sum(map(count_cells, column.chunks)), file.display_name)


def _to_rows(column: Any) -> np.ndarray | None:
    """Return an Arrow array of values or nested lists as a NumPy array, or None if its lists differ in length."""
    import pyarrow as pa
    from pyarrow import compute

    if isinstance(column.type, pa.FixedShapeTensorType):
        return column.to_numpy_ndarray()
    column, shape = getattr(column, "storage", column), [len(column)]
    while pa.types.is_nested(column.type) and not isinstance(column.type, pa.StructType | pa.MapType):
        lengths = compute.unique(compute.list_value_length(column)).to_pylist()
        if len(lengths) != 1 or not lengths[0]:
            return None
        column, shape = column.flatten(), [*shape, lengths[0]]
    return column.to_numpy(zero_copy_only=False).reshape(shape)


def _holds_bytes(arrow_type: Any) -> bool:
    """Return whether a column of this type is binary, or a struct with a field called `bytes`."""
    import pyarrow as pa

    if pa.types.is_struct(arrow_type):
        return arrow_type.get_field_index("bytes") >= 0
    return pa.types.is_binary(arrow_type) or pa.types.is_large_binary(arrow_type)


def _read_class_names(metadata: dict[bytes, bytes]) -> dict[str, list[str]]:
    """Return the class names that Hugging Face's schema metadata lists for each label column, if it lists any."""
    try:
        features = json.loads(metadata[b"huggingface"])["info"]["features"]
        return {name: list(map(str, feature["names"])) for name, feature in features.items() if "names" in feature}
    except (KeyError, ValueError, TypeError, RecursionError):
        return {}
