"""Reading Parquet files: as named columns, or as the Hugging Face hub serves images, each with its row of labels."""

import io
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import PurePosixPath
from typing import Any, cast

import numpy as np

from rfdistill.data.containers import pictures
from rfdistill.data.containers.arrays import LazyArray
from rfdistill.data.containers.records import DataFile, ImageRecord, ReadState
from rfdistill.data.split_names import find_split_in_name
from rfdistill.errors import UserError, require, summarize_error

SUFFIXES = frozenset({".parquet"})
_BATCH_ROWS, _CHUNK_VALUES = 64, 2**21
_VALUE_BYTES = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4, "INT64": 8, "DOUBLE": 8, "INT96": 12, "BYTE_ARRAY": 4}


@contextmanager
def open_table(file: DataFile) -> Iterator[Any]:
    """Yield a Parquet file as pyarrow opens it, and turn the errors of reading a damaged one into a UserError."""
    import pyarrow as pa
    from pyarrow import parquet

    try:
        with file.open() as stream:
            yield parquet.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
    except (pa.ArrowException, OSError) as error:
        cause = summarize_error(error)
        raise UserError(f"{file.display_name} is not a whole Parquet file ({cause}): download it again.") from error


def count_bytes(file: DataFile, columns: list[str], state: ReadState) -> None:
    """Count the size that `columns` unpack to against the limit in `state`, without unpacking them.

    The file states only their encoded size, in which a value that repeats is stored once.
    """
    import pyarrow as pa
    from pyarrow import compute, parquet

    def count_cells(array: Any) -> int:
        """Return the bytes of all texts or images in `array`, which holds each distinct one only once."""
        if pa.types.is_dictionary(array.type):
            return compute.sum(compute.binary_length(array.dictionary).take(array.indices)).as_py() or 0
        if pa.types.is_struct(array.type):
            return sum(map(count_cells, array.flatten()))
        return count_cells(array.flatten()) if pa.types.is_nested(array.type) else array.nbytes

    with open_table(file) as table, file.open() as stream:
        leaves = [table.schema.column(index) for index in range(len(table.schema))]
        texts, encoded_texts = [], 0
        for index, leaf in enumerate(leaves):
            if not any(f"{leaf.path}.".startswith(f"{name}.") for name in columns):
                continue
            chunks = [table.metadata.row_group(group).column(index) for group in range(table.num_row_groups)]
            width = _VALUE_BYTES.get(leaf.physical_type) or leaf.length
            state.count_bytes(width * sum(chunk.num_values for chunk in chunks), file.display_name)
            if leaf.physical_type == "BYTE_ARRAY":
                texts.append(leaf.path)
                encoded_texts += sum(chunk.total_uncompressed_size for chunk in chunks)
        replace(state).count_bytes(encoded_texts, file.display_name)  # on a copy, since they are counted again below
        if texts:
            encoded = parquet.ParquetFile(stream, read_dictionary=texts, buffer_size=2**20, pre_buffer=False)
            for group in range(encoded.num_row_groups):
                for column in encoded.read_row_group(group, texts).columns:
                    state.count_bytes(sum(map(count_cells, column.chunks)), file.display_name)


def read_records(file: DataFile, state: ReadState) -> Iterator[ImageRecord]:
    """Yield a record for each image in a Parquet file, with the other plain cells of its row as text."""
    with open_table(file) as table:
        schema = table.schema_arrow
        image_column = _find_image_column(schema, file.display_name)
        state.class_names |= read_class_names(schema.metadata or {})
        plain_columns = [column.name for column in schema if is_plain(column.type)]
        split = find_split_in_name(file.name.stem)
        count_bytes(file, [image_column, *plain_columns], state)
        batches = table.iter_batches(_BATCH_ROWS, columns=[image_column, *plain_columns])
        rows = (row for batch in batches for row in batch.to_pylist())
        for index, row in enumerate(rows):
            row_name = f"{file.display_name}, row {index}"
            cell = row.pop(image_column)
            content = cell.get("bytes", b"") if isinstance(cell, dict) else cell
            require(content, f"{row_name} holds no image, only its path at most: export the set with its images.")
            columns = {name: "" if value is None else str(value) for name, value in row.items()}
            for record in pictures.read_pages(io.BytesIO(content), row_name, state):
                yield replace(record, columns=columns, split=split)


@contextmanager
def open_columns(file: DataFile, state: ReadState) -> Iterator[dict[str, LazyArray | list[DataFile]]]:
    """Yield each column: encoded images as a file for each row, and numbers, text or nested lists as an array."""
    with open_table(file) as table:
        schema, count = table.schema_arrow, table.metadata.num_rows
    names = read_class_names(schema.metadata or {})

    def iter_batches(name: str, size: int) -> Iterator[Any]:
        with open_table(file) as table:
            yield from (batch.column(0) for batch in table.iter_batches(size, columns=[name]))

    def iter_chunks(name: str, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
        count_bytes(file, [name], state)
        for batch in iter_batches(name, max(1, _CHUNK_VALUES // math.prod(shape))):
            rows = _to_rows(batch)
            require(
                rows is not None and rows.shape[1:] == shape,
                f"The column {name} of {file.display_name} has rows of different lengths: pad them, and add a mask.",
            )
            yield cast(np.ndarray, rows)

    @cache
    def read_pictures(name: str) -> list[Any]:
        count_bytes(file, [name], state)
        cells = (cell for batch in iter_batches(name, _BATCH_ROWS) for cell in batch.to_pylist())
        pictures = [cell.get("bytes") if isinstance(cell, dict) else cell for cell in cells]
        require(all(pictures), f"The column {name} of {file.display_name} lacks an image in some row: export it whole.")
        return pictures

    def describe(name: str, arrow_type: Any) -> LazyArray | list[DataFile]:
        where = f"The column {name} of {file.display_name}"
        if holds_bytes(arrow_type):
            paths = (PurePosixPath(file.name, name, f"{row}.png") for row in range(count))
            return [
                DataFile(
                    path,
                    f"{where}, row {row}",
                    partial(lambda at: io.BytesIO(read_pictures(name)[at]), row),
                    file.digest,
                )
                for row, path in enumerate(paths)
            ]
        count_bytes(file, [name], replace(state))  # before its first row is unpacked, and on a copy
        first = _to_rows(next(iter_batches(name, 1))) if count else None
        first = np.zeros(1) if first is None else first
        shape = first.shape[1:]
        return LazyArray(name, where, (count, *shape), first.dtype, partial(iter_chunks, name, shape), names.get(name))

    yield {column.name: describe(column.name, column.type) for column in schema}


def _to_rows(column: Any) -> np.ndarray | None:
    """Return an Arrow array of values or nested lists as a NumPy array, or None if its lists differ in length."""
    import pyarrow as pa
    from pyarrow import compute

    if isinstance(column.type, pa.FixedShapeTensorType):
        return column.to_numpy_ndarray()
    column, shape = getattr(column, "storage", column), [len(column)]
    while pa.types.is_nested(column.type) and not pa.types.is_struct(column.type):
        lengths = compute.unique(compute.list_value_length(column)).to_pylist()
        if len(lengths) != 1 or not lengths[0]:
            return None
        column, shape = column.flatten(), [*shape, lengths[0]]
    return column.to_numpy(zero_copy_only=False).reshape(shape)


def is_plain(arrow_type: Any) -> bool:
    """Return whether a column of this type has one number or text in each row."""
    import pyarrow as pa

    return not (pa.types.is_nested(arrow_type) or holds_bytes(arrow_type))


def holds_bytes(arrow_type: Any) -> bool:
    """Return whether a column of this type is binary, or a struct with a field called `bytes`."""
    import pyarrow as pa

    if pa.types.is_struct(arrow_type):
        return arrow_type.get_field_index("bytes") >= 0
    return pa.types.is_binary(arrow_type) or pa.types.is_large_binary(arrow_type)


def _find_image_column(schema: Any, display_name: str) -> str:
    """Return the name of the one column of encoded images. Among several of bytes, it must be `image` or `img`."""
    names = [column.name for column in schema if holds_bytes(column.type)]
    names = [name for name in names if name in ("image", "img")] or names
    require(
        len(names) == 1,
        f"{display_name} needs one column of images, and has {len(names)} among {', '.join(schema.names)}: "
        "name one in data.samples, or save a table of labels as CSV.",
    )
    return names[0]


def read_class_names(metadata: dict[bytes, bytes]) -> dict[str, list[str]]:
    """Return the class names that Hugging Face's schema metadata lists for each label column, if it lists any."""
    try:
        features = json.loads(metadata[b"huggingface"])["info"]["features"]
        return {name: list(map(str, feature["names"])) for name, feature in features.items() if "names" in feature}
    except (KeyError, ValueError, TypeError, RecursionError):
        return {}
