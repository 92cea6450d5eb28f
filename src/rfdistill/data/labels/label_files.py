"""Reading the tables of labels that lie beside the images, and matching their rows to the images."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath

from rfdistill.data.containers.files import DataFile
from rfdistill.data.labels import tables
from rfdistill.data.labels.columns import (
    LABEL_NAME,
    LabelColumn,
    find_label_column,
    find_sole_empty_column,
    find_split_column,
)
from rfdistill.data.labels.groups import Groups, take_group_column
from rfdistill.data.split_names import find_split_in_name
from rfdistill.errors import UserError, require
from rfdistill.settings.data import DataSettings

_FILE_COLUMN_TITLE = re.compile(r"\w*(file|image|img|path|name)[\w ]*", re.IGNORECASE)
_SAMPLED_ROWS = 300  # enough to tell the delimiter and the column of file names
_MAX_COLUMNS = 50  # that are searched for file names
_MAX_HEADER_ROWS = 5


@dataclass(frozen=True)
class LabelTable:
    """The rows of a table that name an image: for each, the index of that image's file, its label, split and group.

    `name` is the table's file name, and `unmatched_rows` counts the rows whose image does not exist.
    """

    name: str
    file_indices: list[int]
    labels: LabelColumn | None
    splits: list[str | None] | None
    unmatched_rows: int
    groups: Groups | None = None


class ImageFinder:
    """Looks up the image files that a table's cell can mean, even if its folders, suffix, case or zeros differ."""

    def __init__(self, files: Sequence[DataFile], splits: Sequence[str | None]) -> None:
        self._files, self._splits = files, splits
        self._index_by_path = {file.name.as_posix(): index for index, file in enumerate(files)}
        self._suffixes = {file.suffix for file in files}
        self._indices_by_stem: dict[str, list[int]] = defaultdict(list)
        for index, file in enumerate(files):
            self._indices_by_stem[self._normalize_stem(file.name.stem)].append(index)

    @staticmethod
    def _normalize_stem(stem: str) -> str:
        """Return a file's stem in lower case, or as a plain integer: a spreadsheet turns 0007 into 7 or 7.0."""
        match = re.fullmatch(r"(\d+)([.,]0+)?", stem)
        return str(int(match[1])) if match else stem.casefold()

    def has_image_suffix(self, cell: str) -> bool:
        """Return whether `cell` ends in a suffix that one of the image files has."""
        return PurePosixPath(cell).suffix.lower() in self._suffixes

    def find(self, cell: str, table_path: PurePosixPath) -> list[int]:
        """Return the indices of the image files that best match the name in `cell`: none, one, or several that tie."""
        path = PurePosixPath(cell.replace("\\", "/"))
        exact = self._index_by_path.get((table_path.parent / path).as_posix())
        if exact is not None:
            return [exact]
        candidates = self._indices_by_stem.get(self._normalize_stem(path.name))
        if not candidates:  # images are often converted after their table was written, so another suffix may do
            candidates = self._indices_by_stem.get(self._normalize_stem(path.stem), [])
        if len(candidates) < 2:
            return candidates

        def score_match(index: int) -> tuple[int, ...]:
            """Return how well an image file matches the cell, as criteria of which the first counts most."""
            name = self._files[index].name
            folder_pairs = zip(reversed(name.parent.parts), reversed(path.parent.parts), strict=False)
            shared_folders = sum(actual.casefold() == listed.casefold() for actual, listed in folder_pairs)
            is_beside_table = name.is_relative_to(table_path.parent)
            is_in_table_split = self._splits[index] == find_split_in_name(table_path.stem)
            return shared_folders, is_beside_table, is_in_table_split, name.name == path.name, name.stem == path.name

        scores = {index: score_match(index) for index in candidates}
        best_score = max(scores.values())
        return [index for index in candidates if scores[index] == best_score]


def read_label_table(
    file: DataFile, finder: ImageFinder, settings: DataSettings, known_classes: set[str]
) -> LabelTable | None:
    """Read a table whose rows name image files, with their labels and splits. Return None if it names no image."""
    parsed = _choose_parse(file, finder)
    if parsed is None:
        return None
    rows, file_column = parsed
    width = max(map(len, rows))
    tables.check_padding(len(rows) * width, sum(map(len, rows)), file)
    rows = [row + [""] * (width - len(row)) for row in rows]
    cells = [row[file_column] for row in rows]
    matches = [finder.find(cell, file.name) if cell else [] for cell in cells]
    first_match = next(index for index, images in enumerate(matches) if images)
    header = _find_header(rows[:first_match], file_column, finder)
    titles = header or _make_default_titles(width)

    matched_rows, file_indices, unmatched_rows = [], [], 0
    for row, cell, images in zip(rows, cells, matches, strict=True):
        require(len(images) < 2, f"{cell} in {file.display_name} fits several images: give its folder too.")
        if images:
            matched_rows.append(row)
            file_indices.append(images[0])
        elif finder.has_image_suffix(cell) or cell.isdecimal():
            unmatched_rows += 1

    columns: dict[str, list[str]] = {}
    for index, title in enumerate(titles):
        if index == file_column:
            continue
        if title and title in columns:  # a repeated title must not hide either column
            title = f"{title} {index + 1}"
        columns[title] = [row[index] for row in matched_rows]
    split_column = find_split_column(columns)
    groups, others = take_group_column(columns, settings)
    labels = find_label_column(others, settings.label_column, file.display_name, known_classes)
    if header or "label" in file.name.stem.lower():  # else it may be a list of files whose lines end in a delimiter
        labels = labels or find_sole_empty_column(columns)
    return LabelTable(
        name=file.name.name,
        file_indices=file_indices,
        labels=labels,
        splits=split_column.values if split_column else None,
        unmatched_rows=unmatched_rows,
        groups=groups,
    )


def _choose_parse(file: DataFile, finder: ImageFinder) -> tuple[tables.Rows, int] | None:
    """Return the parse of `file` that names the images best, and its column of file names. None if none names any."""
    best, best_rank = None, (0, False)
    for rows in tables.iter_table_parses(file):
        score, column = _find_file_column(rows, file, finder)
        if not score:
            continue
        # A wrong delimiter leaves a row in one cell, which may still end in an image's name.
        has_several_cells = len(rows[-1]) > 1
        rank = (score, has_several_cells)
        if rank > best_rank:
            best, best_rank = (rows, column), rank
    return best


def _find_file_column(rows: tables.Rows, file: DataFile, finder: ImageFinder) -> tuple[int, int]:
    """Return the score and the index of the column that most likely holds the images' file names.

    The score counts the sampled cells that name an image, twice if any has a suffix. It is 0 if no column qualifies.
    """
    sample = rows[:: max(1, len(rows) // _SAMPLED_ROWS)]
    width = max(map(len, rows), default=0)
    scores, ranks = {}, {}
    for column in range(min(_MAX_COLUMNS, width)):
        cells = {row[column] for row in sample if len(row) > column and row[column]}
        hits = [cell for cell in cells if finder.find(cell, file.name)]
        hits_with_suffix = sum(map(finder.has_image_suffix, hits))
        top_cells = [row[column] for row in rows[:_MAX_HEADER_ROWS] if len(row) > column]
        has_file_title = any(map(_FILE_COLUMN_TITLE.fullmatch, top_cells))
        has_id_title = any(cell.casefold() in ("id", "key") for cell in top_cells)
        # Row numbers and labels can fit numbered files by chance. A suffix or a title cannot.
        most_have_suffix = 2 * hits_with_suffix > len(hits)
        most_rows_hit = 2 * len(hits) > len(sample)
        score = 0
        if most_have_suffix or (most_rows_hit and (len(hits) > 3 or has_file_title)):
            score = 2 * len(hits) if hits_with_suffix else len(hits)
        scores[column] = score
        ranks[column] = (score > 0, score > len(sample), has_file_title, has_id_title, score)
    if not scores:
        return 0, 0
    best = max(ranks, key=lambda column: ranks[column])
    return scores[best], best


def _find_header(leading_rows: tables.Rows, file_column: int, finder: ImageFinder) -> list[str] | None:
    """Return the row of column titles among the rows above the first that names an image, or None.

    The others may be headings, notes, or the rows of missing images.
    """
    rows = [row for row in leading_rows if sum(map(bool, row)) > 1 and not finder.has_image_suffix(row[file_column])]
    with_known_titles = [
        row for row in rows if _FILE_COLUMN_TITLE.fullmatch(row[file_column]) or any(map(LABEL_NAME.fullmatch, row))
    ]
    candidates = with_known_titles or [row for row in rows if not row[file_column].isdecimal()]
    return candidates[-1] if candidates else None


def _make_default_titles(width: int) -> list[str]:
    """Return column1, column2 and so on, as the titles of a table that has no header."""
    return [f"column{index + 1}" for index in range(width)]


def read_label_list(file: DataFile, count: int, label_column: str | None) -> LabelColumn:
    """Read a table without file names, which has one row for each of `count` images in their order."""
    for rows in tables.iter_table_parses(file):
        is_rectangular = len({len(row) for row in rows}) == 1
        if len(rows) in (count, count + 1) and is_rectangular:
            titles = rows[0] if len(rows) > count else _make_default_titles(len(rows[0]))
            columns = {title: [row[index] for row in rows[-count:]] for index, title in enumerate(titles)}
            if labels := find_label_column(columns, label_column, file.display_name):
                return labels
    raise UserError(
        f"{file.display_name} names none of the images, and has no label for each of the {count}: check data.labels."
    )
