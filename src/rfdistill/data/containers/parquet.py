"""Parquet files as the Hugging Face hub serves image sets: a column of encoded images, and one of labels."""

import io
import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from rfdistill.data.containers import pictures
from rfdistill.data.containers.records import DataFile, ImageRecord, ReadState
from rfdistill.data.split_names import find_split_in_name
from rfdistill.errors import UserError, require, summarize_error

SUFFIXES = frozenset({".parquet"})
_ROWS = 64


def read_records(member: DataFile, reading: ReadState) -> Iterator[ImageRecord]:
    import pyarrow as pa
    from pyarrow import parquet

    def holds_bytes(kind: Any) -> bool:
        if pa.types.is_struct(kind):
            return kind.get_field_index("bytes") >= 0
        return pa.types.is_binary(kind) or pa.types.is_large_binary(kind)

    try:
        with member.open() as opened:
            file = parquet.ParquetFile(opened, buffer_size=2**20, pre_buffer=False)
            schema, groups = file.schema_arrow, range(file.num_row_groups)
            images = [column.name for column in schema if holds_bytes(column.type)]
            images = [name for name in images if name in ("image", "img")] or images
            require(
                len(images) == 1,
                f"{member.display_name} needs one column of images, and has {len(images)} among {', '.join(schema.names)}: "
                "keep one, or save a table of labels as CSV.",
            )
            reading.count_bytes(
                sum(file.metadata.row_group(group).total_byte_size for group in groups), member.display_name
            )
            reading.names |= _class_names(schema.metadata or {})
            others = [
                column.name for column in schema if not (pa.types.is_nested(column.type) or holds_bytes(column.type))
            ]
            rows = (row for batch in file.iter_batches(_ROWS, columns=[*images, *others]) for row in batch.to_pylist())
            for index, row in enumerate(rows):
                shown, cell = f"{member.display_name}, row {index}", row.pop(images[0])
                content = cell.get("bytes", b"") if isinstance(cell, dict) else cell
                require(content, f"{shown} holds no image, only its path at most: export the set with its images.")
                columns = {name: "" if value is None else str(value) for name, value in row.items()}
                for record in pictures.read_pages(io.BytesIO(content), shown, reading):
                    yield replace(record, columns=columns, split=find_split_in_name(member.name.stem))
    except (pa.ArrowException, OSError) as error:
        raise UserError(
            f"{member.display_name} is not a whole Parquet file ({summarize_error(error)}): download it again."
        ) from error


def _class_names(metadata: dict[bytes, bytes]) -> dict[str, list[str]]:
    try:
        features = json.loads(metadata[b"huggingface"])["info"]["features"]
        return {name: list(map(str, kind["names"])) for name, kind in features.items() if "names" in kind}
    except (KeyError, ValueError, TypeError):
        return {}
