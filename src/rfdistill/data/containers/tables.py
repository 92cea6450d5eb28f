"""Reading text, and tables as spreadsheets save them, into named columns."""

import csv
import io
import re
import zipfile
from typing import Any

import numpy as np
from charset_normalizer import from_bytes

from rfdistill.data.containers.files import DataFile, report_damage
from rfdistill.errors import UserError, require, summarize_error

SUFFIXES = (".csv", ".tsv", ".xlsx")
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]  # what editors and spreadsheets save
_NUMBER = r"^[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?$"
_DECIMAL_COMMA, _THOUSANDS = r"^[+-]?\d*,\d+([eE][+-]?\d+)?$", r"^[+-]?[1-9]\d{0,2},\d{3}$"


def read_text(file: DataFile) -> str:
    """Return the text of a file, without a byte-order mark."""
    with file.open() as stream:
        text = from_bytes(stream.read(), cp_isolation=_ENCODINGS).best()
    require(text is not None, f"{file.display_name} is no text, or is in a rare encoding: save it as UTF-8.")
    return str(text).lstrip("\ufeff").rstrip("\x1a\0")


def read_lines(file: DataFile) -> list[str]:
    """Return each line of a text file that is not blank, trimmed."""
    return [line.strip() for line in io.StringIO(read_text(file), newline=None) if line.strip()]


def is_numeral(cell: object) -> bool:
    """Say whether `cell` is written as a number, with a decimal point or comma."""
    return bool(re.match(_NUMBER, str(cell).replace("−", "-")))


def count_unpacked_bytes(file: DataFile) -> int:
    """Return the size of a file, or of all that a workbook holds."""
    if file.suffix != ".xlsx":
        return file.count_bytes()
    with report_damage(file.display_name, "workbook", "save it as CSV"), file.open() as stream:
        return sum(info.file_size for info in zipfile.ZipFile(stream).infolist())


def read_table(file: DataFile) -> dict[str, Any]:
    """Return the cells of each column of a CSV or xlsx file by its header, as an Arrow array of trimmed text.

    Blank rows and columns, titles above the header, and a column of row numbers without a header are left out.
    A first row of numbers is no header, and the columns are then numbered.
    """
    import pyarrow as pa
    from pyarrow import compute

    cells = [compute.utf8_trim_whitespace(column) for column in _read_cells(file)]
    filled: Any = np.array([compute.not_equal(column, "") for column in cells]).reshape(len(cells), -1)
    cells, filled = [column for column, kept in zip(cells, filled.any(1), strict=True) if kept], filled[filled.any(1)]
    first = filled[1:].any(0).argmax() if len(cells) > 1 else 0  # a title has the first cell alone
    rows = first + np.flatnonzero(filled.any(0)[first:]) if cells else np.zeros(0)
    require(len(rows) > 1, f"{file.display_name} has no rows below its header: fill it.")
    header = [column[rows[0]].as_py().removeprefix("# ") for column in cells]
    named = [name for name in header if name]
    is_numbered = named == [str(index) for index in range(len(named))]  # as pandas heads an array's columns
    if not is_numbered and compute.all(compute.match_substring_regex(pa.array(named), _NUMBER)).as_py():
        return {str(index): column.take(rows) for index, column in enumerate(cells)}
    require(all(header[1:]), f"{file.display_name} has a column without a header: name it, or remove it.")
    require(len(set(named)) == len(named), f"{file.display_name} has two columns of one name: rename one.")
    return {name: column.take(rows[1:]) for name, column in zip(header, cells, strict=True) if name}


def parse_numbers(table: dict[str, Any], display_name: str) -> dict[str, np.ndarray]:
    """Return each column of `table` as whole numbers or floats if all its cells are such, and else as text."""
    import pyarrow as pa
    from pyarrow import compute

    def count(column: Any, pattern: str) -> int:
        return compute.sum(compute.match_substring_regex(column, pattern)).as_py()

    signed = {name: compute.replace_substring(column, "−", "-") for name, column in table.items()}
    numeric = {name: column for name, column in signed.items() if count(column, _NUMBER) == len(column)}
    commas, grouped, points = (
        sum(count(column, pattern) for column in numeric.values()) for pattern in (_DECIMAL_COMMA, _THOUSANDS, r"\.")
    )
    require(
        not commas or (grouped < commas and not points),
        f"{display_name} has numbers whose commas may mark decimals or thousands: save it with decimal points alone.",
    )
    columns = {}
    for name, column in table.items():
        if name not in numeric:
            columns[name] = column.to_numpy().astype(str)
        elif count(numeric[name], r"^-?\d{1,18}$") == len(column):
            columns[name] = numeric[name].cast(pa.int64()).to_numpy()
        else:
            columns[name] = compute.replace_substring(numeric[name], ",", ".").cast(pa.float64()).to_numpy()
    return columns


def _read_cells(file: DataFile) -> list[Any]:
    """Return the columns of the file, or of a workbook's only sheet with content, as Arrow arrays of text."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    try:
        if file.suffix == ".xlsx":
            return [pa.chunked_array([column], pa.string()) for column in zip(*read_sheet(file), strict=True)]
        text = read_text(file).lstrip("\r\n")
        text = text.partition("\n")[2] if text.startswith("sep=") else text
        first_line = text[: 2**20].splitlines()[0] if text else ""
        delimiter = max("\t;,|", key=lambda mark: len(next(csv.reader([first_line], delimiter=mark), ())))
        as_text = {f"f{index}": pa.string() for index in range(first_line.count(delimiter) + 1)}
        return arrow_csv.read_csv(
            pa.BufferReader(text.encode()),
            arrow_csv.ReadOptions(autogenerate_column_names=True),
            arrow_csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=True,
                invalid_row_handler=lambda row: "error" if row.text.strip() else "skip",
            ),
            arrow_csv.ConvertOptions(column_types=as_text),
        ).columns
    except (pa.ArrowException, csv.Error, ValueError) as error:
        raise UserError(
            f"{file.display_name} is no table ({summarize_error(error)}): give each row the same columns, with "
            "nothing above the header."
        ) from error


def read_sheet(file: DataFile) -> list[list[str]]:
    """Return the rows of the one sheet in a workbook that has any, with the stored values of formulas."""
    from openpyxl import load_workbook

    with report_damage(file.display_name, "workbook", "save it as CSV", KeyError, SyntaxError), file.open() as stream:
        sheets = load_workbook(stream, read_only=True, data_only=True).worksheets
        filled = [sheet for sheet in sheets if any(cell is not None for row in sheet.values for cell in row)]
        require(len(filled) == 1, f"{file.display_name} has {len(filled)} sheets with content: keep one.")
        rows = [["" if cell is None else str(cell) for cell in row] for row in filled[0].values]
    width = max(map(len, rows))
    return [row + [""] * (width - len(row)) for row in rows]
