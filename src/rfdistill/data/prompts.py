"""Reading the prompts of a text-to-image pipeline, and holding some out."""

import hashlib
import re
from pathlib import Path
from typing import Any

import numpy as np

from rfdistill.data.containers import tables
from rfdistill.data.containers.files import DataFile
from rfdistill.errors import UserError, require, summarize_error

_ARROW_SUFFIXES = (".parquet", ".jsonl")
_TEXT_COLUMN = re.compile(r"prompts?|captions?|texts?", re.IGNORECASE)
_LEAST_HELD_OUT, _HELD_OUT_SHARE = 4, 0.15


def read_prompts(path: Path, column: str | None = None) -> list[str]:
    """Return the prompts in a file with one on each line, or in a table's text `column`, in their order."""
    require(path.is_file(), f"{path} is no file: give one with a prompt on each line, or a table of them.")
    file = DataFile.on_disk(path)
    if file.suffix in (*tables.SUFFIXES, *_ARROW_SUFFIXES):
        table = _read_arrow(path) if file.suffix in _ARROW_SUFFIXES else tables.read_table(file)
        names = [name for name in table if name == column or (column is None and _TEXT_COLUMN.fullmatch(name))]
        require(len(names) == 1, f"{path} has {', '.join(table)}: name the column of the prompts in data.samples.")
        lines = [str(cell or "") for cell in table[names[0]].to_pylist()]
    else:
        lines = tables.read_lines(file)
    prompts = [line.strip() for line in lines if line.strip()]
    require(prompts, f"{path} has no prompts: write one on each line.")
    return prompts


def _read_arrow(path: Path) -> dict[str, Any]:
    """Return the columns of a Parquet or JSON Lines file by name."""
    from pyarrow import ArrowException, json, parquet

    try:
        table = parquet.read_table(path) if path.suffix.lower() == ".parquet" else json.read_json(path)
    except (ArrowException, OSError) as error:
        raise UserError(f"{path} is no table ({summarize_error(error)}): save it again.") from error
    return dict(zip(table.column_names, table.columns, strict=True))


def divide_prompts(prompts: list[str], seed: int) -> dict[str, np.ndarray]:
    """Return the rows of each split's prompts, in a random order. A prompt that is repeated counts once."""
    first_rows = {prompt: row for row, prompt in reversed(list(enumerate(prompts)))}
    order = sorted(first_rows, key=lambda prompt: hashlib.sha256(f"{seed}{prompt}".encode()).digest())
    rows = np.array([first_rows[prompt] for prompt in order])
    count = max(_LEAST_HELD_OUT, round(_HELD_OUT_SHARE * len(rows)))
    require(
        len(rows) >= 3 * count,
        f"There are {len(rows)} different prompts, and some must be held out: give {3 * _LEAST_HELD_OUT} at least, and "
        "better thousands.",
    )
    return {"train": rows[2 * count :], "validation": rows[count : 2 * count], "test": rows[:count]}
