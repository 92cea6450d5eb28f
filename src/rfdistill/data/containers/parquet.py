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


def read_records(file: DataFile, state: ReadState) -> Iterator[ImageRecord]:
    """Yield a record for each image in a Parquet file, with the other plain cells of its row as text."""
    import pyarrow as pa

    with open_table(file) as table:
        schema = table.schema_arrow
        image_column = _find_image_column(schema, file.display_name)
        size = sum(table.metadata.row_group(group).total_byte_size for group in range(table.num_row_groups))
        state.count_bytes(size, file.display_name)
        state.class_names |= read_class_names(schema.metadata or {})
        plain_columns = [
            column.name for column in schema if not (pa.types.is_nested(column.type) or holds_bytes(column.type))
        ]
        split = find_split_in_name(file.name.stem)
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
    except (KeyError, ValueError, TypeError):
        return {}
