"""Filtering, grouping and merging rows by their columns.

A row is a record, or a mapping where the columns vary, as in the linear studies.
"""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

T = TypeVar("T")


def get_column(row: object, key: str) -> Any:
    """Return the row's value in column `key`. A mapping that lacks the column gives None."""
    return row.get(key) if isinstance(row, Mapping) else getattr(row, key)


def filter_rows(rows: Iterable[T], **values: Any) -> list[T]:
    """Return the rows whose columns equal all of `values`."""
    return [row for row in rows if all(get_column(row, key) == value for key, value in values.items())]


def group_rows(rows: Iterable[T], *keys: str) -> dict[tuple[Any, ...], list[T]]:
    """Group the rows by the tuple of their values in the columns `keys`, in order of first appearance."""
    groups: dict[tuple[Any, ...], list[T]] = {}
    for row in rows:
        groups.setdefault(tuple(get_column(row, key) for key in keys), []).append(row)
    return groups


def merge_rows(existing: list[T], new: list[T], *keys: str) -> list[T]:
    """Return `existing` and then `new`. A new row that agrees with an old one in `keys` takes its place."""
    return [rows[-1] for rows in group_rows([*existing, *new], *keys).values()]


def flatten_config(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested mappings into one with dotted keys: `{"a": {"b": 1}}` becomes `{"a.b": 1}`."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= flatten_config(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return flat


def format_overrides(values: Mapping[str, Any]) -> str:
    """Write numbers, Booleans and lists by dotted key as typed, such as "eval.samples=100 improve.curve=[]"."""
    return " ".join(f"{key}={str(value).lower()}" for key, value in values.items())
