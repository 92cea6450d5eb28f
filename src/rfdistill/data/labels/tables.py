"""Parsing files of labels into rows of text: CSV as spreadsheets save it, and JSON in the shapes that tools write."""

import csv
import io
import json
import re
import unicodedata
from collections.abc import Iterator
from typing import Any

from rfdistill.data.containers import idx, tables
from rfdistill.data.containers.arrays import LazyArray, open_npy
from rfdistill.data.containers.files import DataFile, ReadState
from rfdistill.errors import UserError, require, summarize_error

_JSON_SUFFIXES, _OTHER_WORKBOOKS = (".json", ".jsonl", ".ndjson"), (".xls", ".ods")
SUFFIXES = (*tables.SUFFIXES, ".txt", *_JSON_SUFFIXES, *_OTHER_WORKBOOKS)
Rows = list[list[str]]

_MAX_BYTES = 2**29


def count_bytes(file: DataFile, state: ReadState) -> None:
    """Count the unpacked size of a file of labels against the limits, without reading it."""
    array = _open_array(file)
    size = tables.count_unpacked_bytes(file) if array is None else array.nbytes
    state.count_bytes(size, file.display_name)
    require(size <= _MAX_BYTES, f"{file.display_name} is too large for a table of labels: set data.labels.")


def check_padding(padded: int, cells: int, file: DataFile) -> None:
    """Raise a UserError if filling the short rows of a table would blow its `cells` up to `padded` ones."""
    require(
        padded <= max(10**6, 10 * cells),
        f"{file.display_name} is no table, since its rows have different columns: correct it, or set data.labels.",
    )


def _open_array(file: DataFile) -> LazyArray | None:
    """Return the array in a .npy or IDX file, or None for any other file."""
    if file.suffix == ".npy":
        return open_npy(file)
    return idx.open_array(file) if idx.is_member(file) else None


def iter_table_parses(file: DataFile) -> Iterator[Rows]:
    """Yield each plausible parse of `file` into rows of cells: one for each delimiter of a text, and else just one.

    The caller tells which is right by whether its cells name the images.
    """
    if array := _open_array(file):
        yield [[label] for label in array.read_column()]
        return
    require(file.suffix not in _OTHER_WORKBOOKS, f"{file.display_name} is a workbook: save it as CSV or xlsx.")
    if file.suffix == ".xlsx":
        yield _clean_rows(tables.read_sheet(file))
        return
    text = tables.read_text(file)
    if file.suffix in _JSON_SUFFIXES:
        try:
            parsed = _json_to_rows(_parse_json(text, file), file)
        except RecursionError:
            raise UserError(
                f"{file.display_name} nests too deeply for labels: correct it, or set data.labels."
            ) from None
        yield parsed
        return
    for delimiter in ",;\t| ":
        if delimiter != "," and delimiter not in text:
            continue
        try:
            raw_rows = list(csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            continue
        yield _clean_rows(raw_rows)


def _clean_rows(rows: Rows) -> Rows:
    """Return the rows that are not blank, with trimmed cells."""
    return list(filter(any, ([_to_cell(value) for value in row] for row in rows)))


def _to_cell(value: Any) -> str:
    """Return a CSV or JSON value as trimmed text. A one-hot list gives its index, and a list of one its item."""
    if isinstance(value, list):
        is_one_hot = len(value) > 1 and value.count(1) == 1 and value.count(0) == len(value) - 1
        if is_one_hot:
            value = value.index(1)
        elif len(value) == 1:
            value = value[0]
    text = unicodedata.normalize("NFC", "" if value is None else str(value)).strip(" \t\r\n\xa0\u200b\ufeff")
    return re.sub(r"""^="(.*)"$|^'(\d+)$""", r"\1\2", text)  # spreadsheets keep leading zeros as ="007" or '007


def _parse_json(text: str, file: DataFile) -> Any:
    """Parse `text` as one JSON value, or else as JSON Lines, which gives a list."""
    try:
        return json.loads(text)
    except ValueError as document_error:
        try:
            return [json.loads(line) for line in text.split("\n") if line.strip()]
        except ValueError as line_error:
            cause = summarize_error(document_error if file.suffix == ".json" else line_error)
            raise UserError(
                f"{file.display_name} is not valid JSON ({cause}): correct it, or set data.labels."
            ) from line_error


def _json_to_rows(value: Any, file: DataFile) -> Rows:
    """Return parsed JSON as rows of cells. A list of objects also gives a header row, made of their keys."""
    if isinstance(value, dict):
        return _json_object_to_rows(value, file)
    if not isinstance(value, list):
        return []
    if value and all(isinstance(row, dict) for row in value):
        header = list(dict.fromkeys(key for row in value for key in row))
        check_padding(len(value) * len(header), sum(map(len, value)), file)
        body = [[_to_cell(row.get(key)) for key in header] for row in value]
        return [header, *body]
    rows = (row if isinstance(row, list) else [row] for row in value)
    return [[_to_cell(cell) for cell in row] for row in rows]


def _json_object_to_rows(mapping: dict[str, Any], file: DataFile) -> Rows:
    """Return a JSON object as rows of cells, after recognising which of the usual shapes of label files it has."""
    collections = [item for item in mapping.values() if isinstance(item, dict | list) and item]
    tables = [item for item in collections if isinstance(item, dict) or isinstance(item[0], dict | list)]
    if len(tables) == 1:  # {"annotations": [[file, label], …]}
        return _json_to_rows(tables[0], file)
    if tables and "labels" in mapping:
        return _json_to_rows(mapping["labels"], file)
    if tables and len(tables) == len(mapping):
        if all(isinstance(table, dict) for table in tables):  # {file: {"label": …}}
            return _json_to_rows([{"file": name, **fields} for name, fields in mapping.items()], file)
        return [row for table in tables for row in _json_to_rows(table, file)]
    if mapping and all(isinstance(item, list) and item for item in mapping.values()):
        if all(isinstance(item[0], str) and "." in item[0] for item in collections):  # {label: [file, …]}
            return _json_to_rows([[name, label] for label, names in mapping.items() for name in names], file)
        have_one_length = len({len(item) for item in collections}) == 1
        if have_one_length and not any("." in key for key in mapping):  # {column: [cell, …]}
            body = [[_to_cell(cell) for cell in row] for row in zip(*collections, strict=True)]
            return [list(mapping), *body]
    return _json_to_rows([[name, label] for name, label in mapping.items()], file)
