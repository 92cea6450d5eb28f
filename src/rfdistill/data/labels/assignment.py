"""Each image's class and split, from all that speaks of them: folders, tables, and the images' own container."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from rfdistill.data.containers import pictures
from rfdistill.data.containers.records import DataFile
from rfdistill.data.containers.tree import file_on_disk
from rfdistill.data.folder.decoding import ImageSurvey
from rfdistill.data.labels import tables
from rfdistill.data.labels.columns import (
    LabelColumn,
    find_label_column,
    find_near_duplicates,
    find_split_column,
    is_number,
    pair_numbers_with_names,
    sort_class_names,
)
from rfdistill.data.labels.label_files import ImageFinder, LabelTable, read_list, read_table
from rfdistill.data.labels.layout import FolderLayout, infer_layout
from rfdistill.data.split_names import UNUSED, find_split_in_name
from rfdistill.errors import UserError, require
from rfdistill.settings.data import DataSettings

_SAYS_LABELS = re.compile(r"label|metadata|annot|class|ground|train|dataset", re.IGNORECASE)
_WORKBOOKS = (".xlsx", ".xls", ".ods")


@dataclass
class LabelAssignment:
    """`splits` and `names` have an entry for each image. `used` are the files that labels came from."""

    splits: list[str | None]
    names: list[str | None]
    source: str = "folders"
    order: list[str] | None = None
    notes: list[str] = field(default_factory=list)
    used: set[DataFile] = field(default_factory=set)

    @property
    def classes(self) -> list[str] | None:
        present = {name for name in self.names if name is not None}
        ordered = [name for name in self.order or () if name in present]
        return (ordered if len(ordered) == len(present) else sort_class_names(present)) if len(present) > 1 else None


def assign_labels(
    members: Sequence[DataFile], others: Sequence[DataFile], survey: ImageSurvey, settings: DataSettings
) -> LabelAssignment:
    """`members` hold the images of the `survey`, and `others` are the files beside them."""
    owners = [index for index, count in enumerate(survey.counts) for _ in range(count)]
    choice, column = settings.labels, settings.label_column
    layout = infer_layout(members, as_classes=choice == "folders")
    splits = [layout.splits[owner] or own for owner, own in zip(owners, survey.splits, strict=True)]
    found = LabelAssignment(splits, [layout.folders[owner] for owner in owners])
    if choice == "none":
        found.names = [None] * len(owners)
    elif choice != "folders":
        _from_container(found, survey, None if choice else column)
        _from_files(found, members, others, layout, owners, settings)
        if layout.shards and found.source == "folders":
            found.notes.append(
                f"{layout.shards} numbered folders are read as shards: data.labels=folders makes them classes."
            )
    require(
        column is None or found.source != "folders",
        f"data.label_column={column} needs a table of labels, and none was found: name it in data.labels.",
    )
    _check(found, [members[owner] for owner in owners])
    return found


def _from_container(found: LabelAssignment, survey: ImageSurvey, wanted: str | None) -> None:
    if not survey.columns:
        return
    if (splits := find_split_column(survey.columns)) and not any(found.splits):
        found.splits = splits[1]
    if labels := find_label_column(survey.columns, wanted, "The data"):
        names = survey.names.get(labels.column)
        if names:
            known = {str(index): name for index, name in enumerate(names)}
            labels = LabelColumn(labels.column, [known.get(value or "") for value in labels.values], names)
        found.names, found.order, found.source = labels.values, labels.order, f"the column {labels.column}"


def _from_files(
    found: LabelAssignment,
    members: Sequence[DataFile],
    others: Sequence[DataFile],
    layout: FolderLayout,
    owners: list[int],
    settings: DataSettings,
) -> None:
    given, wanted = settings.labels, settings.label_column
    if not any(member.suffix in pictures.image_suffixes() for member in members):  # rows of arrays have no names
        if given:
            listed = read_list(file := _named(given, others), len(owners), wanted)
            found.names, found.order, found.source = listed.values, listed.order, file.name.name
            found.used.add(file)
        return
    finder, folders = ImageFinder(members, layout.splits), {name for name in layout.folders if name}
    read: dict[DataFile, LabelTable] = {}
    for file in [_named(given, others)] if given else _candidates(others, members):
        try:
            table = read_table(file, finder, wanted, folders)
        except UserError:
            if given or not folders or _SAYS_LABELS.search(file.name.stem):
                raise
            continue  # class folders, and a table of something else
        if table:
            read[file] = table
        require(
            table
            or not (
                given or (not folders and file.suffix not in (".txt", ".json") and _SAYS_LABELS.search(file.name.stem))
            ),
            f"{file.display_name} names none of the images: correct its file names, or set data.labels=none.",
        )
    _sidecars(found, members, others, owners)
    if given and not read[next(iter(read))].labels:
        raise UserError(f"{given} has no column that looks like labels: name one in data.label_column.")
    _merge(found, read, members, owners, explicit=bool(given))


def _named(given: str, others: Sequence[DataFile]) -> DataFile:
    if (path := Path(given).expanduser()).is_file():
        return next((file for file in others if file.display_name == str(path)), None) or file_on_disk(
            path, path.parent
        )
    inside = [file for file in others if f"/{file.name}".endswith(f"/{given}")]
    require(
        len(inside) == 1, f"data.labels={given} is no file, here or in data.root: name one, or use folders or none."
    )
    return inside[0]


def _candidates(others: Sequence[DataFile], members: Sequence[DataFile]) -> list[DataFile]:
    captions = {member.name.with_suffix("") for member in members}  # a text beside each image is about that image
    tabular = [file for file in others if file.suffix in (*tables.SUFFIXES, *_WORKBOOKS)]
    return [f for f in tabular if f.name.with_suffix("") not in captions and "submission" not in f.name.stem.lower()]


def _sidecars(
    found: LabelAssignment, members: Sequence[DataFile], others: Sequence[DataFile], owners: list[int]
) -> None:
    """WebDataset keeps each image's class in a .cls file of the same name."""
    files = {file.name.with_suffix(""): file for file in others if file.suffix == ".cls"}
    if files:
        texts = {name: next(tables.iter_table_parses(file))[0][0] for name, file in files.items()}
        found.names, found.source = [texts.get(members[owner].name.with_suffix("")) for owner in owners], ".cls files"
        found.used |= set(files.values())


def _merge(
    found: LabelAssignment,
    read: dict[DataFile, LabelTable],
    members: Sequence[DataFile],
    owners: list[int],
    explicit: bool,
) -> None:
    names: dict[int, tuple[str, DataFile]] = {}
    splits: dict[int, str | None] = {}
    for file, table in read.items():
        found.used.add(file)
        found.notes += [f"{table.unmatched} rows of {table.shown} name no image."] * bool(table.unmatched)
        if not (table.labels and any(table.labels.values)):
            found.notes.append(f"{table.shown} has no column of classes.")
        for row, index in enumerate(table.members):
            splits[index] = (
                table.splits[row] if table.splits else find_split_in_name(file.name.stem) or splits.get(index)
            )
            if table.labels and (name := table.labels.values[row]) is not None:
                before, first = names.setdefault(index, (name, file))
                require(
                    before == name,
                    f"{members[index].display_name} is labelled {before} in {first.name} and {name} in {file.name}: "
                    "correct that, or name the one file to use in data.labels.",
                )
    if not any(found.splits) and len(set(splits.values()) - {None}) > 1:
        found.splits = [splits.get(owner) for owner in owners]
    labelled = [table for table in read.values() if table.labels]
    if not labelled or not labelled[0].labels:
        return
    values = [names[owner][0] if owner in names else None for owner in owners]
    both = {(folder, value) for folder, value in zip(found.names, values, strict=True) if folder and value}
    source = f"{', '.join(dict.fromkeys(table.shown for table in labelled))} ({labelled[0].labels.column})"
    if pair := pair_numbers_with_names(values, found.names):  # class folders, which the table numbers
        found.names, found.order = pair
    elif not both or all(folder == value for folder, value in both):
        mixed = {*values} <= {*found.names, None}  # a table for one split, and folders for the others
        found.names = [value or (folder if mixed else None) for folder, value in zip(found.names, values, strict=True)]
    else:
        one_to_one = len(both) == len(dict(both)) == len({value for _, value in both})
        require(
            explicit or one_to_one or len(dict(both)) == 1 or all(re.search(r"\d$", folder) for folder, _ in both),
            f"The folders and {source} give different classes: set data.labels=folders or "
            f"data.labels={next(iter(read)).name}.",
        )
        found.names = values
    found.order, found.source = found.order or labelled[0].labels.order, source


def _check(found: LabelAssignment, files: Sequence[DataFile]) -> None:
    found.splits = [split or "train" for split in found.splits]
    trained = {name for name, split in zip(found.names, found.splits, strict=True) if split == "train"}
    if "-1" not in trained:  # how Hugging Face marks a test image whose label is withheld
        found.names = [None if name == "-1" else name for name in found.names]
    if trained == {None} or not found.classes:
        found.notes += ["Only images outside the training split have labels, so none is used."] * bool(found.classes)
        found.names = [None] * len(files)
        return
    where = "is in no class folder, but other images are: move it into one"
    if found.source != "folders":
        where = f"has no label in {found.source}, but others have: add it, remove the image, or set data.labels=none"
    labelled = {split for name, split in zip(found.names, found.splits, strict=True) if name}
    for name, split, file in zip(found.names, found.splits, files, strict=True):
        require(name or split not in labelled or split == UNUSED, f"{file.display_name} {where}.")
    used = {name for name, split in zip(found.names, found.splits, strict=True) if name and split != UNUSED}
    require(
        used <= trained,
        f"The classes {sorted(used - trained)[:5]} have no training images: use the same classes in every split.",
    )
    if found.source != "folders":
        twins = find_near_duplicates(name for name in used if name)
        require(not twins, f"{found.source} has the labels {twins}: spell a class one way.")
        numbers = [name for name in used if is_number(name)]
        words = sorted(used - set(numbers))
        require(
            not words or len(numbers) <= 2 * len(words) or len(words) > 2,
            f"{found.source} has {words[:1]} among labels that are whole numbers: correct it.",
        )
        require(
            not all(re.fullmatch(r"[+-]?\d+[.,]\d+|\[.*\]", word) for word in words) or not words,
            f"{found.source} holds {words[:1]}, which is no class: set data.label_column, or data.labels=none.",
        )
    found.names = [None if split == UNUSED else name for name, split in zip(found.names, found.splits, strict=True)]
