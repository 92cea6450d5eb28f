"""Finding the columns of a table that hold the labels and the splits, and comparing the class names in them."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from rfdistill.data.split_names import parse_split_name
from rfdistill.errors import require

LABEL_NAME = re.compile(
    r"(\w+[_ ])?(labels?|class(es)?|category|categories|targets?|y)([_ ]?(id|idx|index|name|str|text|num(ber)?))?",
    re.IGNORECASE,
)
SPLIT_TITLES = ("split", "set", "subset")
_INDEX_NAME = re.compile(r"|#|id|idx|index|row|no\.?|unnamed: \d+|__index_level_\d+__", re.IGNORECASE)
_MISSING_VALUES = {"", "na", "n/a", "#n/a", "nan", "null", "?", "-"}
_WHOLE_NUMBER = re.compile(r"([+-]?\d+)([.,]0*)?")

Columns = Mapping[str, Sequence[str]]


@dataclass(frozen=True)
class LabelColumn:
    """A table's column of labels: its title, and the class name in each row, or None where that is missing.

    `order` is the order of the classes, where the table gives one.
    """

    column: str
    values: list[str | None]
    order: list[str] | None = None

    @property
    def is_empty(self) -> bool:
        return not any(self.values)


@dataclass(frozen=True)
class SplitColumn:
    """A table's column of splits: its title, and the split of each row, such as `train`."""

    column: str
    values: list[str | None]


def find_split_column(columns: Columns) -> SplitColumn | None:
    """Return the first column whose values all name splits. If they all name the same, its title must say so too."""
    for name, values in columns.items():
        split_by_value = {value: parse_split_name(value) for value in set(values)}
        splits = set(split_by_value.values())
        if all(splits) and (len(splits) > 1 or name.lower() in SPLIT_TITLES):
            return SplitColumn(name, [split_by_value[value] for value in values])
    return None


def find_label_column(
    columns: Columns, requested: str | None, display_name: str, known_classes: Iterable[str] = ()
) -> LabelColumn | None:
    """Return the `requested` column, or else the only one that can be the labels, or None if none can.

    A column qualifies by its title; failing that, by holding only `known_classes`; failing that, by repeating its
    values. Several such columns raise a UserError, unless they are a class's number and its name. If only
    empty columns have such a title, the first is returned, so that no other column passes for the labels.
    """
    if requested is not None:
        name = next((name for name in columns if name.casefold() == requested.casefold()), None)
        require(name, f"data.label_column={requested} is no column of {display_name}: use one of {', '.join(columns)}.")
        return LabelColumn(str(name), _clean_labels(columns[str(name)]))

    split_column = find_split_column(columns)
    split_title = split_column.column if split_column else None
    cleaned = {name: _clean_labels(values) for name, values in columns.items() if name != split_title}
    titled = [name for name in cleaned if LABEL_NAME.fullmatch(name)]
    if titled and not any(any(cleaned[name]) for name in titled):
        return LabelColumn(titled[0], cleaned[titled[0]])
    cleaned = {name: values for name, values in cleaned.items() if any(values)}
    distinct = {name: set(values) - {None} for name, values in cleaned.items()}
    classes = set(known_classes)

    def has_repeated_values(name: str) -> bool:
        """Return whether a column's values repeat as classes do. Captions, sizes and identifiers hardly repeat."""
        return 1 < len(distinct[name]) <= len(cleaned[name]) / 2

    candidates = (
        [name for name in titled if name in cleaned]
        or [name for name in cleaned if distinct[name] <= classes]
        or [name for name in cleaned if has_repeated_values(name) and not _INDEX_NAME.fullmatch(name)]
    )
    if len(candidates) == 2 and (paired := pair_numbers_with_names(cleaned[candidates[0]], cleaned[candidates[1]])):
        names, order = paired
        return LabelColumn(" and ".join(candidates), names, order)
    require(
        len(candidates) < 2,
        f"{display_name} has several columns that could be the labels: "
        f"set data.label_column={' or '.join(candidates[:6])}, or data.labels=none.",
    )
    return LabelColumn(candidates[0], cleaned[candidates[0]]) if candidates else None


def find_sole_empty_column(columns: Columns) -> LabelColumn | None:
    """Return the only column if it is empty: whatever its title, it is what the table was made for."""
    labels = [LabelColumn(name, _clean_labels(values)) for name, values in columns.items()]
    return labels[0] if len(labels) == 1 and labels[0].is_empty else None


def pair_numbers_with_names(
    first: Sequence[str | None], second: Sequence[str | None]
) -> tuple[list[str | None], list[str]] | None:
    """Recognise two columns, in either order, of which one numbers the classes that the other names.

    Return the column of names, and the classes in the order of their numbers. Return None for any other two columns.
    """
    for numbers, names in ((first, second), (second, first)):
        pairs = {(number, name) for number, name in zip(numbers, names, strict=True) if number and name}
        if pairs and is_one_to_one(pairs) and all(is_number(number) and not is_number(name) for number, name in pairs):
            return list(names), [name for _, name in sorted(pairs, key=lambda pair: int(pair[0]))]
    return None


def is_one_to_one(pairs: set[tuple[str, str]]) -> bool:
    """Return whether no two pairs share their first item, and no two share their second."""
    return len(pairs) == len({first for first, _ in pairs}) == len({second for _, second in pairs})


def find_near_duplicates(names: Iterable[str]) -> list[str]:
    """Return two names that differ only in case, width, invisible characters or closing punctuation, or else `[]`.

    Single letters may differ in case, since a and A can be two classes.
    """
    first_spelling: dict[str, str] = {}
    for name in sorted(names):
        normalized = unicodedata.normalize("NFKC", name)
        visible = "".join(char for char in normalized if unicodedata.category(char) not in ("Cc", "Cf"))
        trimmed = visible.rstrip(".,;: ")
        key = trimmed.casefold() if len(trimmed) > 1 else (trimmed or name)
        if first_spelling.setdefault(key, name) != name:
            return [first_spelling[key], name]
    return []


def is_number(text: str) -> bool:
    """Return whether `text` is a whole number: digits, with or without a minus sign."""
    return text.removeprefix("-").isdecimal()


def sort_class_names(names: Iterable[str]) -> list[str]:
    """Return the distinct names, sorted by value if all are whole numbers, and as text otherwise."""
    distinct = set(names)
    if all(map(is_number, distinct)):
        return sorted(distinct, key=lambda name: (int(name), name))
    return sorted(distinct)


def _clean_labels(values: Sequence[str]) -> list[str | None]:
    """Return `values` with None for missing ones such as n/a, and with whole numbers such as 3.0 or 03 written as 3."""
    cleaned: dict[str, str] = {}
    for value in set(values):
        if value.lower() not in _MISSING_VALUES:
            match = _WHOLE_NUMBER.fullmatch(value)
            cleaned[value] = str(int(match[1])) if match else value
    return [cleaned.get(value) for value in values]
