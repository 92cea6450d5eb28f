"""Labels from the tables that lie beside the images: which row is which image."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath

from rfdistill.data.containers.records import DataFile
from rfdistill.data.labels import tables
from rfdistill.data.labels.columns import LABEL_NAME, LabelColumn, find_label_column, find_split_column
from rfdistill.data.split_names import find_split_in_name
from rfdistill.errors import UserError, require

_FILE_NAME = re.compile(r"\w*(file|image|img|path|name)[\w ]*", re.IGNORECASE)
_SAMPLED = 300  # rows, which tell the delimiter and the column of names


@dataclass(frozen=True)
class LabelTable:
    """`members` has the image of each row of `labels` and `splits`. `unmatched` counts rows that name no image."""

    shown: str
    members: list[int]
    labels: LabelColumn | None
    splits: list[str | None] | None
    unmatched: int


class ImageFinder:
    """From a file's name as a table spells it to the images that it can mean."""

    def __init__(self, members: Sequence[DataFile], splits: Sequence[str | None]) -> None:
        self._members, self._splits = members, splits
        self._paths = {member.name.as_posix(): index for index, member in enumerate(members)}
        self._suffixes = {member.suffix for member in members}
        self._stems: dict[str, list[int]] = defaultdict(list)
        for index, member in enumerate(members):
            self._stems[self._key(member.name.stem)].append(index)

    @staticmethod
    def _key(stem: str) -> str:
        """A spreadsheet takes the zeros off 0007, and may write 7.0."""
        return str(int(match[1])) if (match := re.fullmatch(r"(\d+)([.,]0+)?", stem)) else stem.casefold()

    def has_suffix(self, cell: str) -> bool:
        return PurePosixPath(cell).suffix.lower() in self._suffixes

    def find(self, cell: str, table: PurePosixPath) -> list[int]:
        path = PurePosixPath(cell.replace("\\", "/"))
        if (exact := self._paths.get((table.parent / path).as_posix())) is not None:
            return [exact]
        # Images are often converted after their table was written, so another suffix may do.
        found = self._stems.get(self._key(path.name)) or self._stems.get(self._key(path.stem), [])
        if len(found) < 2:
            return found

        def closeness(index: int) -> tuple[object, ...]:
            name = self._members[index].name
            pairs = zip(reversed(name.parent.parts), reversed(path.parent.parts), strict=False)
            folders = sum(a.casefold() == b.casefold() for a, b in pairs)
            beside = name.is_relative_to(table.parent), self._splits[index] == find_split_in_name(table.stem)
            return folders, *beside, name.name == path.name, name.stem == path.name

        scores = {index: closeness(index) for index in found}
        return [index for index in found if scores[index] == max(scores.values())]


def read_table(member: DataFile, finder: ImageFinder, wanted: str | None, folders: set[str]) -> LabelTable | None:
    """None if it names no image."""
    options = [(*_file_column(rows, member, finder), rows) for rows in tables.iter_table_parses(member)]
    # A delimiter that is none leaves a row in one cell, which may still end in an image's name.
    score, column, rows = max(
        options, key=lambda option: (option[0][0], len(option[2][-1:] and option[2][-1]) > 1), default=((0,), 0, [])
    )
    if not score[0]:
        return None
    width = max(map(len, rows))
    rows = [row + [""] * (width - len(row)) for row in rows]
    found = [finder.find(row[column], member.name) if row[column] else [] for row in rows]
    first = next(index for index, images in enumerate(found) if images)
    header = _header(rows[:first], column, finder)
    for row, images in zip(rows, found, strict=True):
        require(len(images) < 2, f"{row[column]} in {member.display_name} fits several images: give its folder too.")
    matched = [row for row, images in zip(rows, found, strict=True) if images]
    names = header or [f"column{index + 1}" for index in range(width)]
    columns: dict[str, list[str]] = {}
    for index in (index for index in range(width) if index != column):
        # A name that stands twice must not hide either column.
        name = names[index] + f" {index + 1}" * (names[index] in columns and bool(names[index]))
        columns[name] = [row[index] for row in matched]
    splits = find_split_column(columns)
    unmatched = sum(
        not images and (finder.has_suffix(row[column]) or row[column].isdecimal())
        for row, images in zip(rows, found, strict=True)
    )
    labels = find_label_column(columns, wanted, member.display_name, folders)
    return LabelTable(
        member.name.name, [images[0] for images in found if images], labels, splits and splits[1], unmatched
    )


def _file_column(rows: tables.Rows, member: DataFile, finder: ImageFinder) -> tuple[tuple[int, ...], int]:
    """How well the best column names the images, and which it is."""
    sample = rows[:: max(1, len(rows) // _SAMPLED)]
    scores = {}
    for column in range(min(50, max(map(len, rows), default=0))):
        cells = {row[column] for row in sample if len(row) > column and row[column]}
        hits = [cell for cell in cells if finder.find(cell, member.name)]
        title = next((row[column] for row in rows[:5] if len(row) > column and _FILE_NAME.fullmatch(row[column])), "")
        # Row numbers and labels can fit numbered files by chance. A suffix or a title cannot.
        whole = sum(map(finder.has_suffix, hits))
        sure = 2 * whole > len(hits) or (2 * len(hits) > len(sample) and (len(hits) > 3 or bool(title)))
        titled = any(len(row) > column and row[column].casefold() in ("id", "key") for row in rows[:5])
        scores[column] = (len(hits) * sure * (2 if whole else 1), bool(title), titled)
    if not scores:
        return (0,), 0
    best = max(
        scores,
        key=lambda column: (
            scores[column][0] > 0,
            scores[column][0] > len(sample),
            *scores[column][1:],
            scores[column][0],
        ),
    )
    return scores[best], best


def _header(before: tables.Rows, column: int, finder: ImageFinder) -> list[str] | None:
    """Among titles, notes and the rows of missing images."""
    rows = [row for row in before if sum(map(bool, row)) > 1 and not finder.has_suffix(row[column])]
    named = [row for row in rows if _FILE_NAME.fullmatch(row[column]) or any(map(LABEL_NAME.fullmatch, row))]
    plain = [row for row in rows if not row[column].isdecimal()]
    return (named or plain or [None])[-1]  # type: ignore[list-item]


def read_list(member: DataFile, count: int, wanted: str | None) -> LabelColumn:
    """A file that has a label for each of `count` images, in their order, and no names."""
    for rows in tables.iter_table_parses(member):
        if len(rows) - count in (0, 1) and len({len(row) for row in rows}) == 1:
            names = rows[0] if len(rows) > count else [f"column{index + 1}" for index in range(len(rows[0]))]
            columns = {name: [row[index] for row in rows[-count:]] for index, name in enumerate(names)}
            if labels := find_label_column(columns, wanted, member.display_name):
                return labels
    raise UserError(
        f"{member.display_name} names none of the images, and has no label for each of the {count}: check data.labels."
    )
