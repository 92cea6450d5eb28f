"""Files of labels, as rows of text: CSV as spreadsheets save it, JSON in the shapes that tools write, and the like."""

import csv
import io
import json
import re
import unicodedata
from collections.abc import Iterator
from typing import Any

from rfdistill.data.containers import arrays
from rfdistill.data.containers.records import DataFile
from rfdistill.errors import UserError, require, summarize_error

SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".jsonl", ".ndjson")
Rows = list[list[str]]

_LARGEST = 2**29  # bytes


def iter_table_parses(member: DataFile) -> Iterator[Rows]:
    """The ways to cut it into cells. Which is right shows in whether they name the images."""
    if member.suffix == ".npy":
        yield [[label] for label in arrays.open_array(member).read_column()]
        return
    require(member.suffix not in (".xlsx", ".xls", ".ods"), f"{member.display_name} is a workbook: save it as CSV.")
    text = _text(member)
    if member.suffix in (".json", ".jsonl", ".ndjson"):
        yield _json_rows(_json(text, member))
        return
    for delimiter in (delimiter for delimiter in ",;\t| " if delimiter in text or delimiter == ","):
        try:
            rows = list(csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            continue
        yield [cells for cells in ([_cell(cell) for cell in row] for row in rows) if any(cells)]


def _text(member: DataFile) -> str:
    with member.open() as file:
        content = file.read(_LARGEST + 1)
    require(len(content) <= _LARGEST, f"{member.display_name} is too large for a table of labels: set data.labels.")
    try:
        return content.decode(json.detect_encoding(content)).lstrip("\ufeff").rstrip("\x1a\0")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")  # what Excel saves on Windows


def _cell(value: Any) -> str:
    if isinstance(value, list) and value.count(1) == 1 and value.count(0) == len(value) - 1 > 0:
        value = value.index(1)
    elif isinstance(value, list) and len(value) == 1:
        value = value[0]
    text = unicodedata.normalize("NFC", "" if value is None else str(value)).strip(" \t\r\n\xa0\u200b\ufeff")
    return re.sub(r"""^="(.*)"$|^'(\d+)$""", r"\1\2", text)  # two ways in which spreadsheets keep leading zeros


def _json(text: str, member: DataFile) -> Any:
    try:
        return json.loads(text)
    except ValueError as whole:
        try:
            return [json.loads(line) for line in text.split("\n") if line.strip()]
        except ValueError as line:
            cause = summarize_error(whole if member.suffix == ".json" else line)
            raise UserError(
                f"{member.display_name} is not valid JSON ({cause}): correct it, or set data.labels."
            ) from line


def _json_rows(value: Any) -> Rows:
    if isinstance(value, dict):
        tables = [item for item in value.values() if isinstance(item, dict | list) and item]
        inner = [item for item in tables if isinstance(item, dict) or isinstance(item[0], dict | list)]
        if len(inner) == 1 or (inner and "labels" in value):  # such as {"labels": [[file, label], …]}
            return _json_rows(value["labels"] if len(inner) > 1 else inner[0])
        if inner and len(inner) == len(value):
            if all(isinstance(item, dict) for item in inner):  # {file: {"label": …}}
                return _json_rows([{"file": name, **item} for name, item in value.items()])
            return [row for item in inner for row in _json_rows(item)]
        if len(tables) == len(value) > 0 and all(isinstance(item[0], str) and "." in item[0] for item in tables):
            value = [[file, label] for label, files in value.items() for file in files]
        elif len(tables) == len(value) and len({len(item) for item in tables}) == 1 and "." not in "".join(value):
            return [list(value), *([_cell(cell) for cell in row] for row in zip(*tables, strict=True))]
        else:
            value = [list(pair) for pair in value.items()]
    if not isinstance(value, list):
        return []
    if value and all(isinstance(row, dict) for row in value):
        header = list(dict.fromkeys(key for row in value for key in row))
        return [header, *([_cell(row.get(key)) for key in header] for row in value)]
    return [[_cell(cell) for cell in (row if isinstance(row, list) else [row])] for row in value]
