"""Which column of a table holds the labels, and the classes in it."""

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
_INDEX_NAME = re.compile(r"|#|id|idx|index|row|no\.?|unnamed: \d+|__index_level_\d+__", re.IGNORECASE)
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "?", "-"}
_WHOLE = re.compile(r"([+-]?\d+)([.,]0*)?")

Columns = Mapping[str, Sequence[str]]


@dataclass(frozen=True)
class LabelColumn:
    """A class name for each row, or None. `order` is that of the classes, where the table gives one."""

    column: str
    values: list[str | None]
    order: list[str] | None = None


def find_split_column(columns: Columns) -> tuple[str, list[str | None]] | None:
    for name, values in columns.items():
        known = {value: parse_split_name(value) for value in set(values)}
        if all(known.values()) and (len(set(known.values())) > 1 or name.lower() in ("split", "set", "subset")):
            return name, [known[value] for value in values]
    return None


def find_label_column(
    columns: Columns, wanted: str | None, shown: str, folders: Iterable[str] = ()
) -> LabelColumn | None:
    """The column `wanted`, or else the only one that can be labels. `folders` are classes that are known already."""
    if wanted is not None:
        name = next((name for name in columns if name.casefold() == wanted.casefold()), None)
        require(name, f"data.label_column={wanted} is no column of {shown}: use one of {', '.join(columns)}.")
        return LabelColumn(str(name), _cleaned(columns[str(name)]))
    splits, classes = find_split_column(columns), set(folders)
    found = {name: _cleaned(v) for name, v in columns.items() if any(v) and not (splits and name == splits[0])}
    distinct = {name: set(values) - {None} for name, values in found.items()}
    names = (
        [name for name in found if LABEL_NAME.fullmatch(name)]
        or [name for name in found if distinct[name] <= classes]
        # Captions, sizes and identifiers hardly repeat.
        or [n for n in found if 1 < len(distinct[n]) <= len(found[n]) / 2 and not _INDEX_NAME.fullmatch(n)]
    )
    if len(names) == 2 and (pair := pair_numbers_with_names(*(found[name] for name in names))):  # a number and its name
        return LabelColumn(" and ".join(names), *pair)
    require(
        len(names) < 2,
        f"{shown} has several columns that could be the labels: set data.label_column={' or '.join(names[:6])}, "
        "or data.labels=none.",
    )
    return LabelColumn(names[0], found[names[0]]) if names else None


def pair_numbers_with_names(
    a: Sequence[str | None], b: Sequence[str | None]
) -> tuple[list[str | None], list[str]] | None:
    """If one has a number for each name in the other: the names, and their order."""
    for numbers, names in ((a, b), (b, a)):
        pairs = {(number, name) for number, name in zip(numbers, names, strict=True) if number and name}
        one_to_one = len(pairs) == len(dict(pairs)) == len({name for _, name in pairs})
        if pairs and one_to_one and all(is_number(number) and not is_number(name) for number, name in pairs):
            return list(names), [name for _, name in sorted(pairs, key=lambda pair: int(pair[0]))]
    return None


def find_near_duplicates(names: Iterable[str]) -> list[str]:
    """Two names that differ only in case, width, unseen characters or a closing mark. Single letters may."""
    first: dict[str, str] = {}
    for name in sorted(names):
        seen = "".join(c for c in unicodedata.normalize("NFKC", name) if unicodedata.category(c) not in ("Cc", "Cf"))
        plain = seen.rstrip(".,;: ")
        key = plain.casefold() if len(plain) > 1 else plain or name
        if first.setdefault(key, name) != name:
            return [first[key], name]
    return []


def is_number(text: str) -> bool:
    return text.removeprefix("-").isdecimal()


def sort_class_names(names: Iterable[str]) -> list[str]:
    names = set(names)
    numeric = all(map(is_number, names))
    return sorted(names, key=lambda name: (int(name) if numeric else 0, name))


def _cleaned(values: Sequence[str]) -> list[str | None]:
    """Whole numbers however they are spelt, as 3.0 or 03."""
    present = {value for value in values if value.lower() not in _MISSING}
    whole = {value: _WHOLE.fullmatch(value) for value in present}
    spelt = {value: str(int(match[1])) if match else value for value, match in whole.items()}
    return [spelt.get(value) for value in values]
