"""Reading Parquet files as the Hugging Face hub serves image sets: a column of encoded images, and one of labels."""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from rfdistill.data.containers import pictures
from rfdistill.data.containers.records import DataFile, ImageRecord, ReadState
from rfdistill.data.split_names import find_split_in_name
from rfdistill.errors import UserError, require, summarize_error

SUFFIXES = frozenset({".parquet"})
_BATCH_ROWS = 64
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
