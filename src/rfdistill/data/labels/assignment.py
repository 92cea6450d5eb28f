"""Assigning each image its class and split, from folder names, tables of labels, and the images' container."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from rfdistill.data.containers.files import DataFile, ReadState
from rfdistill.data.containers.named import list_splits
from rfdistill.data.labels import tables
from rfdistill.data.labels.columns import (
    Columns,
    LabelColumn,
    find_label_column,
    find_near_duplicates,
    find_split_column,
    is_number,
    is_one_to_one,
    pair_numbers_with_names,
    sort_class_names,
)
from rfdistill.data.labels.groups import Groups, check_groups, take_group_column
from rfdistill.data.labels.label_files import ImageFinder, LabelTable, read_label_list, read_label_table
from rfdistill.data.labels.layout import FolderLayout, infer_layout
from rfdistill.data.selection import Selection
from rfdistill.data.split_names import UNUSED, find_split_in_name
from rfdistill.errors import UserError, require
from rfdistill.settings.data import DataSettings

_LABEL_FILE_NAME = re.compile(r"label|metadata|annot|class|ground|train|dataset", re.IGNORECASE)
_DECIMAL_OR_LIST = re.compile(r"[+-]?\d+[.,]\d+|\[.*\]")


@dataclass
class LabelAssignment:
    """The split and the class name of every image in a data set, each None where it is unknown.

    `source` says, for messages, where the labels came from, and `used_files` are the files that were read for them.
    `order` is the order of the classes, if the source gives one. `empty_columns` describes the columns of labels that
    were passed over because they hold none. `groups` is the column whose equal values must share a split.
    """

    splits: list[str | None]
    names: list[str | None]
    source: str = "folders"
    order: list[str] | None = None
    notes: list[str] = field(default_factory=list)
    used_files: set[DataFile] = field(default_factory=set)
    empty_columns: list[str] = field(default_factory=list)
    groups: Groups | None = None

    @property
    def classes(self) -> list[str] | None:
        """The distinct class names, in `order` if that has them all and else sorted. None if there are under two."""
        present = {name for name in self.names if name is not None}
        if len(present) < 2:
            return None
        ordered = [name for name in self.order or () if name in present]
        return ordered if len(ordered) == len(present) else sort_class_names(present)


def assign_labels(selection: Selection, settings: DataSettings) -> LabelAssignment:
    """Return the class and the split of each row of the samples, and raise a UserError if they are inconsistent.

    Folder names are read first, then the columns of the samples' container, then the tables among the other files.
    The setting data.labels can restrict that to folders, name the one table to use, or turn labels off.
    """
    image_files = [part.file for part in selection.samples]
    file_indices = [index for index, part in enumerate(selection.samples) for _ in range(len(part))]  # one a row
    layout = FolderLayout([None] * len(image_files), [None] * len(image_files))
    if selection.has_class_folders:
        layout = infer_layout(image_files, shards_as_classes=settings.labels == "folders")
    own_splits = list_splits(selection.samples)
    assignment = LabelAssignment(
        splits=[layout.splits[index] or split for index, split in zip(file_indices, own_splits, strict=True)],
        names=[layout.folders[index] for index in file_indices],
        used_files=set(selection.used_files),
    )
    if set(assignment.splits) in ({"validation"}, {"test"}):  # as when data.root names the test file alone
        assignment.notes.append(f"All the images are from a {assignment.splits[0]} split, so they are divided anew.")
        assignment.splits = [None] * len(file_indices)
    assignment.groups, columns = take_group_column(selection.columns, settings)
    if settings.labels == "none":
        assignment.names = [None] * len(file_indices)
    elif settings.labels != "folders":
        # If a file of labels is named, data.label_column is a column of that file.
        label_column = None if settings.labels else settings.label_column
        _apply_container_columns(assignment, columns, selection.class_names, label_column)
        if any(part.array is None for part in selection.samples):
            _apply_label_files(assignment, image_files, selection.other_files, layout, file_indices, settings)
        elif settings.labels:
            _apply_label_list(assignment, _find_requested_file(settings.labels, selection.other_files), settings)
        _report_empty_columns(assignment, settings)
        if layout.shards and assignment.source == "folders":
            assignment.notes.append(
                f"{layout.shards} numbered folders are read as shards: data.labels=folders makes them classes."
            )
    require(
        settings.label_column is None or assignment.source != "folders",
        f"data.label_column={settings.label_column} needs a table of labels, and none was found: "
        "name it in data.labels.",
    )
    check_groups(assignment.groups, settings)
    _finalize(assignment, [image_files[index] for index in file_indices])
    return assignment


def _report_empty_columns(assignment: LabelAssignment, settings: DataSettings) -> None:
    """Raise a UserError for an empty column of labels, or only note it if the training images have labels without it.

    Class folders do not stand in for a table or a column that the `settings` name.
    """
    pairs = zip(assignment.names, assignment.splits, strict=True)
    has_labels = any(name for name, split in pairs if split in ("train", None))
    has_classes_in_folders = assignment.source == "folders" and has_labels
    is_requested = settings.labels or settings.label_column
    way_out = f"data.labels={'folders' if has_classes_in_folders else 'none'}"
    if settings.label_column:
        way_out += " in place of data.label_column"
    for column in assignment.empty_columns:
        require(
            has_labels and not (is_requested and has_classes_in_folders),
            f"{column} is empty: fill it in, name another in data.label_column, or set {way_out}.",
        )
        assignment.notes.append(f"{column} is empty, and is not used.")


def _apply_container_columns(
    assignment: LabelAssignment, columns: Columns, names: dict[str, list[str]], label_column: str | None
) -> None:
    """Update `assignment` with the labels and splits that Parquet files or arrays store with their images."""
    if not columns:
        return
    split_column = find_split_column(columns)
    if split_column and not any(assignment.splits):
        assignment.splits = split_column.values
    labels = find_label_column(columns, label_column, "The data")
    if not labels:
        return
    if labels.is_empty:
        assignment.empty_columns.append(f"The column {labels.column} of the data")
        return
    if class_names := names.get(labels.column):
        name_by_number = {str(number): name for number, name in enumerate(class_names)}
        labels = LabelColumn(labels.column, [name_by_number.get(value or "") for value in labels.values], class_names)
    assignment.names = labels.values
    assignment.order = labels.order
    assignment.source = f"the column {labels.column}"


def _apply_label_list(assignment: LabelAssignment, file: DataFile, settings: DataSettings) -> None:
    """Update `assignment` from a `file` with a label for each row in turn, since rows of arrays have no file names."""
    tables.count_bytes(file, ReadState.from_settings(settings))
    labels = read_label_list(file, len(assignment.names), settings.label_column)
    require(
        not labels.is_empty,
        f"The column {labels.column} of {file.display_name} is empty: fill it in, or set data.label_column.",
    )
    assignment.names, assignment.order, assignment.source = labels.values, labels.order, file.name.name
    assignment.used_files.add(file)


def _apply_label_files(
    assignment: LabelAssignment,
    image_files: Sequence[DataFile],
    other_files: Sequence[DataFile],
    layout: FolderLayout,
    file_indices: list[int],
    settings: DataSettings,
) -> None:
    """Update `assignment` from the file that data.labels names, or else from the label files beside the images.

    `file_indices` has each image's index in `image_files`.
    """
    requested, state = settings.labels, ReadState.from_settings(settings)
    finder = ImageFinder(image_files, layout.splits)
    class_folders = {name for name in layout.folders if name}
    if requested:
        candidates = [_find_requested_file(requested, other_files)]
    else:
        candidates = _list_candidate_tables(other_files, image_files)
    label_tables: dict[DataFile, LabelTable] = {}
    for file in candidates:
        is_named_like_labels = _LABEL_FILE_NAME.search(file.name.stem)
        try:
            tables.count_bytes(file, state)
            table = read_label_table(file, finder, settings, class_folders)
        except UserError:
            if requested or not class_folders or is_named_like_labels:
                raise
            continue  # the folders give the classes, and this table is about something else
        if table:
            label_tables[file] = table
        elif requested or (is_named_like_labels and not class_folders and file.suffix not in (".txt", ".json")):
            raise UserError(
                f"{file.display_name} names none of the images: correct its file names, or set data.labels=none."
            )
    if grouped := [(table.file_indices, table.groups) for table in label_tables.values() if table.groups]:
        by_file = {
            index: value for indices, (_, values) in grouped for index, value in zip(indices, values, strict=True)
        }
        assignment.groups = grouped[0][1][0], [by_file.get(index, "") for index in file_indices]
    _apply_cls_files(assignment, image_files, other_files, file_indices)
    if requested and not (label_tables[candidates[0]].labels or label_tables[candidates[0]].groups):
        raise UserError(f"{requested} has no column that looks like labels: name one in data.label_column.")
    _apply_tables(assignment, label_tables, image_files, file_indices, is_requested=bool(requested))


def _find_requested_file(requested: str, other_files: Sequence[DataFile]) -> DataFile:
    """Return the file that data.labels names: a path on disk, or else the end of one path among `other_files`."""
    path = Path(requested).expanduser()
    if path.is_file():
        listed = next((file for file in other_files if file.display_name == str(path)), None)
        return listed or DataFile.on_disk(path)
    matches = [file for file in other_files if f"/{file.name}".endswith(f"/{requested}")]
    require(
        len(matches) == 1,
        f"data.labels={requested} is no file, here or in data.root: name one, or use folders or none.",
    )
    return matches[0]


def _list_candidate_tables(other_files: Sequence[DataFile], image_files: Sequence[DataFile]) -> list[DataFile]:
    """Return the files that could be tables of labels, leaving out captions and competitions' sample submissions."""
    image_stems = {file.name.with_suffix("") for file in image_files}  # a text that is named like an image is about it
    return [
        file
        for file in other_files
        if file.suffix in tables.SUFFIXES
        and file.name.with_suffix("") not in image_stems
        and "submission" not in file.name.stem.lower()
    ]


def _apply_cls_files(
    assignment: LabelAssignment,
    image_files: Sequence[DataFile],
    other_files: Sequence[DataFile],
    file_indices: list[int],
) -> None:
    """Take each image's class from the .cls file of the same name, as WebDataset keeps it, if there are such files."""
    cls_files = {file.name.with_suffix(""): file for file in other_files if file.suffix == ".cls"}
    if not cls_files:
        return
    class_by_stem = {stem: _read_cls_file(file) for stem, file in cls_files.items()}
    assignment.names = [class_by_stem.get(image_files[index].name.with_suffix("")) for index in file_indices]
    assignment.source = ".cls files"
    assignment.used_files.update(cls_files.values())


def _read_cls_file(file: DataFile) -> str:
    """Return the class that a .cls file holds."""
    rows = next(tables.iter_table_parses(file), [])
    require(rows, f"{file.display_name} is empty: write its image's class in it, or set data.labels=none.")
    return rows[0][0]


def _apply_tables(
    assignment: LabelAssignment,
    label_tables: dict[DataFile, LabelTable],
    image_files: Sequence[DataFile],
    file_indices: list[int],
    is_requested: bool,
) -> None:
    """Update `assignment` with the tables' labels, and with their splits if it has none yet.

    Where folders and tables disagree the tables win, if the user named the table or the folders do not look like a
    rival set of classes. Otherwise this raises a UserError.
    """
    for file, table in label_tables.items():
        assignment.used_files.add(file)
        if table.unmatched_rows:
            assignment.notes.append(f"{table.unmatched_rows} rows of {table.name} name no image.")
        if not table.labels:
            assignment.notes.append(f"{table.name} has no column of classes.")
        elif table.labels.is_empty:
            assignment.empty_columns.append(f"The column {table.labels.column} of {file.display_name}")
            label_tables = {**label_tables, file: replace(table, labels=None)}
    label_by_file, split_by_file = _merge_tables(label_tables, image_files)
    if not any(assignment.splits) and len(set(split_by_file.values()) - {None}) > 1:
        assignment.splits = [split_by_file.get(index) for index in file_indices]

    first_column = next((table.labels for table in label_tables.values() if table.labels), None)
    if first_column is None:
        return
    table_names = dict.fromkeys(table.name for table in label_tables.values() if table.labels)
    source = f"{', '.join(table_names)} ({first_column.column})"
    folders = assignment.names
    labels = [label_by_file.get(index) for index in file_indices]
    pairs = {(folder, label) for folder, label in zip(folders, labels, strict=True) if folder and label}
    if named_classes := pair_numbers_with_names(labels, folders):  # class folders, which the table numbers
        assignment.names, assignment.order = named_classes
    elif all(folder == label for folder, label in pairs):
        if set(labels) <= {*folders, None}:  # a table for one split, and folders for the others
            assignment.names = [label or folder for folder, label in zip(folders, labels, strict=True)]
        else:
            assignment.names = [label or None for label in labels]
    else:
        folder_names = {folder for folder, _ in pairs}
        are_numbered = all(re.search(r"\d$", folder) for folder in folder_names)
        require(
            is_requested or is_one_to_one(pairs) or len(folder_names) == 1 or are_numbered,
            f"The folders and {source} give different classes: set data.labels=folders or "
            f"data.labels={next(iter(label_tables)).name}.",
        )
        assignment.names = labels
    assignment.order = assignment.order or first_column.order
    assignment.source = source


def _merge_tables(
    label_tables: dict[DataFile, LabelTable], image_files: Sequence[DataFile]
) -> tuple[dict[int, str], dict[int, str | None]]:
    """Return the labels and the splits that all tables together give, each by its index in `image_files`.

    A table without a column of splits gives the split in its file name. Two labels for one image raise a UserError.
    """
    labels: dict[int, str] = {}
    label_sources: dict[int, DataFile] = {}
    splits: dict[int, str | None] = {}
    for file, table in label_tables.items():
        file_split = find_split_in_name(file.name.stem)
        for row, index in enumerate(table.file_indices):
            if table.splits:
                splits[index] = table.splits[row]
            else:
                splits[index] = file_split or splits.get(index)
            if table.labels and (label := table.labels.values[row]) is not None:
                first_label = labels.setdefault(index, label)
                first_source = label_sources.setdefault(index, file)
                require(
                    first_label == label,
                    f"{image_files[index].display_name} is labelled {first_label} in {first_source.name} and {label} "
                    f"in {file.name}: correct that, or name the one file to use in data.labels.",
                )
    return labels, splits


def _finalize(assignment: LabelAssignment, file_of_image: Sequence[DataFile]) -> None:
    """Put images without a split into training, drop the labels that cannot be used, and check the others.

    This raises a UserError if a split is only partly labelled, or if a class has no training images.
    """
    assignment.splits = [split or "train" for split in assignment.splits]
    splits = assignment.splits
    train_classes = {name for name, split in zip(assignment.names, splits, strict=True) if split == "train"}
    if "-1" not in train_classes:  # how Hugging Face marks a test image whose label is withheld
        assignment.names = [None if name == "-1" else name for name in assignment.names]
    if train_classes == {None} or not assignment.classes:
        if assignment.classes:
            assignment.notes.append("Only images outside the training split have labels, so none is used.")
        assignment.names = [None] * len(file_of_image)
        return

    names, source = assignment.names, assignment.source
    if source == "folders":
        problem = "is in no class folder, but other images are: move it into one"
    else:
        problem = f"has no label in {source}, but others have: add it, remove the image, or set data.labels=none"
    labelled_splits = {split for name, split in zip(names, splits, strict=True) if name}
    for name, split, file in zip(names, splits, file_of_image, strict=True):
        require(name or split not in labelled_splits or split == UNUSED, f"{file.display_name} {problem}.")
    classes = {name for name, split in zip(names, splits, strict=True) if name and split != UNUSED}
    require(
        classes <= train_classes,
        f"The classes {sorted(classes - train_classes)[:5]} have no training images: "
        "use the same classes in every split.",
    )
    if source != "folders":
        _check_class_names(classes, source)
    assignment.names = [None if split == UNUSED else name for name, split in zip(names, splits, strict=True)]


def _check_class_names(classes: set[str], source: str) -> None:
    """Raise a UserError if a table's classes look like typing mistakes, or like measurements and not classes."""
    duplicates = find_near_duplicates(classes)
    require(not duplicates, f"{source} has the labels {duplicates}: spell a class one way.")
    numbers = {name for name in classes if is_number(name)}
    words = sorted(classes - numbers)
    if not words:
        return
    are_strays = len(words) <= 2 and len(numbers) > 2 * len(words)
    require(not are_strays, f"{source} has {words[:1]} among labels that are whole numbers: correct it.")
    require(
        not all(map(_DECIMAL_OR_LIST.fullmatch, words)),
        f"{source} holds {words[:1]}, which is no class: set data.label_column, or data.labels=none.",
    )
