"""Picking rows by their columns. A row is a record, or a mapping where the columns vary, as in the linear studies."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

T = TypeVar("T")


def get_column(row: object, key: str) -> Any:
    return row.get(key) if isinstance(row, Mapping) else getattr(row, key)


def filter_rows(rows: Iterable[T], **values: Any) -> list[T]:
    return [row for row in rows if all(get_column(row, key) == value for key, value in values.items())]


def group_rows(rows: Iterable[T], *keys: str) -> dict[tuple[Any, ...], list[T]]:
    groups: dict[tuple[Any, ...], list[T]] = {}
    for row in rows:
        groups.setdefault(tuple(get_column(row, key) for key in keys), []).append(row)
    return groups


def merge_rows(kept: list[T], new: list[T], *keys: str) -> list[T]:
    """`kept`, then those of `new` that differ from all of them in `keys`."""
    known = group_rows(kept, *keys)
    return kept + [rows[0] for key, rows in group_rows(new, *keys).items() if key not in known]


def flatten_config(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under their dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        flat |= flatten_config(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return flat
