"""Reading results.json."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from rfdistill.errors import require
from rfdistill.storage.formats import read_versioned

RESULTS = "results.json"
RUN_MANIFEST = "run.json"

Results = dict[str, Any]
Row = dict[str, Any]

# Rows that agree in these were measured the same way and may be compared.
SETTING = ("features", "nfe", "samples", "features_digest")


def read_results(folder: Path) -> Results:
    require(
        (folder / RESULTS).is_file(),
        f"{folder} holds no finished run: give a folder with {RESULTS}, or repeat the command that started it.",
    )
    return read_versioned(folder / RESULTS)


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under their dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return flat


def merge_rows(kept: list[Row], new: list[Row]) -> list[Row]:
    known = grouped(kept, "method", *SETTING)
    return kept + [rows[0] for key, rows in grouped(new, "method", *SETTING).items() if key not in known]


def where(rows: Iterable[Row], **values: Any) -> list[Row]:
    return [row for row in rows if all(row.get(key) == value for key, value in values.items())]


def grouped(rows: Iterable[Row], *keys: str) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row.get(key) for key in keys), []).append(row)
    return groups


def headline(results: Results, **others: Any) -> dict[str, Row]:
    """Method → its row in the setting that the run is summed up by, or in one that differs by `others`."""
    rows = where(results["rows"], **{**results["headline"], **others})
    return {row["method"]: row for row in where(rows, features_digest=rows[0]["features_digest"])} if rows else {}


def fd_name(row: Row) -> str:
    if row["is_fid"]:
        return "FID"
    return "Feature-FD" if row["features"] == "classifier" else f"FD ({row['features']})"
