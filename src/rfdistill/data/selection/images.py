"""Selecting all images at a path, where no setting names the samples, and saying why other files are left out."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rfdistill.data.containers import cifar, formats, idx, statistics
from rfdistill.data.containers.arrays import LABEL_WORD, Part, open_npy
from rfdistill.data.containers.files import DataFile, ReadState
from rfdistill.data.pictures.axes import is_single_image
from rfdistill.data.pictures.pillow import is_picture
from rfdistill.data.selection import Selection
from rfdistill.data.split_names import SPLITS, find_split_in_name, remove_split
from rfdistill.errors import UserError, require
from rfdistill.settings.data import MIN_IMAGES

_ARRAY_SUFFIXES = (".npy", ".npz", ".parquet")  # whose images are read along with pictures
_PUBLISHED_FORMATS = (idx, cifar)  # whose files are known by their names, and belong together
# Nobody expects these to be read as images, so they are skipped without a note.
_IGNORED_SUFFIXES = {".txt", ".md", ".json", ".yaml", ".yml", ".db", ".ini", ".py", ".ipynb", ".html", ".xml", ".log"}
# These may hold images, which the user has to convert.
_UNSUPPORTED_SUFFIXES = {".mat", ".pkl", ".pickle", ".mdb", ".arrow", ".tfrecord", ".dcm", ".heic", ".7z", ".rar"}


def can_hold_images(file: DataFile) -> bool:
    """Say whether `file` is named as a picture, a NumPy array, a Parquet or IDX file, or a CIFAR batch."""
    return is_picture(file) or file.suffix in _ARRAY_SUFFIXES or _is_published(file)


def find_companions(path: Path) -> list[DataFile]:
    """Return the files beside `path` that hold its labels or class names, as labels.npy does for images.npy."""
    file = DataFile.on_disk(path)
    if not _is_published(file) and file.suffix != ".npy":
        return []
    siblings = [DataFile.on_disk(other) for other in sorted(path.parent.iterdir()) if other != path and other.is_file()]
    if _is_published(file):
        return [sibling for sibling in siblings if _is_companion(sibling, [file])]
    labels = (sibling for sibling in siblings if sibling.suffix == ".npy" and LABEL_WORD.search(sibling.name.stem))
    return [sibling for sibling in labels if open_npy(sibling).is_column]


def select_images(root: Path, files: Sequence[DataFile], state: ReadState) -> Selection:
    """Select every image in the `files` at `root` in their order, with the columns that lie beside each array."""
    image_files, unused = _choose_image_files(files, state.notes)
    arrays: dict[DataFile, list[Part]] = {}
    for part in (part for kind in _PUBLISHED_FORMATS for part in kind.iter_parts(image_files, state)):
        arrays.setdefault(part.file, []).append(part)
    for file in (file for file in image_files if file.suffix in _ARRAY_SUFFIXES):
        arrays[file] = list(map(_name_split, formats.open_parts(file, state)))
    images = {file: _find_images(parts) for file, parts in arrays.items()}
    samples = [part for file in image_files for part in ([Part(file)] if is_picture(file) else images.get(file, ()))]
    label_arrays = [file for file in arrays if not images[file]]
    claimed = {*image_files, *unused}
    others = [file for file in files if file not in claimed] + label_arrays
    selection = Selection(str(root), samples, other_files=others, kind="images")
    if not sum(map(len, samples)):
        _explain_absence(root, image_files, selection.other_files)

    sizes = replace(state, total_bytes=0)
    for array in (part.array for part in samples if part.array is not None):
        sizes.count_bytes(array.nbytes, array.display_name)  # before anything is listed row by row
    loose = [part for file in label_arrays for part in arrays[file]]
    row, count = 0, sum(map(len, samples))
    for part in samples:
        beside = [] if part.array is None else _match_columns(part, arrays[part.file], loose)
        for name, column in _name_columns(beside).items():
            sizes.count_bytes(column.values.nbytes, column.values.display_name)
            if name not in selection.columns:
                selection.columns[name] = [""] * count
            selection.columns[name][row : row + len(part)] = column.values.read_column()
            selection.used_files.add(column.file)
            selection.class_names |= {name: names} if (names := column.values.class_names) else {}
        row += len(part)
    return selection


def _is_published(file: DataFile) -> bool:
    return any(kind.is_member(file) for kind in _PUBLISHED_FORMATS)


def _is_companion(file: DataFile, members: Sequence[DataFile]) -> bool:
    """Say whether `file` holds the labels or the class names of an IDX file or CIFAR batch among `members`."""
    return any(kind.is_member(one) and kind.is_companion(file, one) for one in members for kind in _PUBLISHED_FORMATS)


def _choose_image_files(files: Sequence[DataFile], notes: list[str]) -> tuple[list[DataFile], list[DataFile]]:
    """Return the files to read, and those that look like such but are left out. Appends the reasons to `notes`."""
    statistics_files = list(filter(statistics.holds_only_statistics, files))
    plain = [file for file in files if is_picture(file) or file.suffix in _ARRAY_SUFFIXES]
    image_files = [file for file in plain if file not in statistics_files]
    unused = [file for file in files if not is_picture(file) and _is_published(file)]
    # Beside a whole data set, binary files are most often what it was converted from. A few pictures are previews.
    if unused and all(map(is_picture, image_files)) and len(image_files) < len(SPLITS) * MIN_IMAGES:
        image_files, unused = [file for file in files if file in unused or _is_companion(file, unused)], image_files
    if statistics_files and not image_files:
        raise UserError(statistics.describe_misplaced_statistics(statistics_files[0]))
    if unused:
        notes.append(
            f"{len(unused)} files such as {unused[0].name} are left out, since {image_files[0].name} and its like "
            "are read instead."
        )
    notes += [f"{file.name} is left out, since it holds statistics and no images." for file in statistics_files]
    return image_files, unused + statistics_files


def _name_split(part: Part) -> Part:
    """Return `part` in the split that its array's name gives, or else its file's. A table's columns share one."""
    own = None if part.file.suffix == ".parquet" else find_split_in_name(part.values.name)
    return replace(part, split=own or find_split_in_name(part.file.name.stem))


def _find_images(parts: list[Part]) -> list[Part]:
    """Return those of one file's arrays that hold images, and raise a UserError if two are of the same split."""
    if all(part.values.is_column for part in parts) and not (parts and parts[0].file.suffix == ".parquet"):
        return []
    where, names = parts[0].file.display_name, ", ".join(part.values.name for part in parts)
    encoded = [part for part in parts if part.is_encoded]
    images = (
        [part for part in encoded if part.values.name in ("image", "img")]
        or encoded
        or [part for part in parts if len(part.values.shape) > 2]
        or [part for part in parts if not part.values.is_column][:1]
    )
    require(images, f"{where} has no images among {names}: name the samples in data.samples, or save labels as CSV.")
    require(
        len({part.split for part in images}) == len(images),
        f"{where} holds several arrays of images among {names}: name one in data.samples, or name them after their "
        "splits, as x_train and x_test.",
    )
    return [replace(part, array=part.values.as_row()) if is_single_image(part.values) else part for part in images]


def _match_columns(images: Part, in_file: Sequence[Part], loose: Sequence[Part]) -> list[Part]:
    """Return the columns with a value for each of `images`: those `in_file`, or else the `loose` ones in its folder."""

    def fits(part: Part) -> bool:
        is_nested = part.file.suffix == ".parquet" and math.prod(part.values.shape[1:]) > 1  # as a list of boxes is
        return part.values.is_column and not is_nested and (len(part), part.split) == (len(images), images.split)

    def list_numbers(part: Part) -> list[str]:
        return re.findall(r"\d+", part.values.name)

    folder = images.file.name.parent
    matching = list(filter(fits, in_file)) or [p for p in loose if p.file.name.parent == folder and fits(p)]
    if images.is_encoded or _is_published(images.file):
        return matching
    # Shards of one length differ in the numbers in their names.
    return [part for part in matching if list_numbers(part) == list_numbers(images)] or matching


def _name_columns(columns: Sequence[Part]) -> dict[str, Part]:
    """Return `columns` by names that hold in every split and shard, so that y_train and y_test become one column."""
    if columns and columns[0].file.suffix == ".parquet":
        return {part.values.name: part for part in columns}
    if len(columns) == 1 and (label_word := LABEL_WORD.search(columns[0].values.name)):
        return {label_word[0]: columns[0]}
    return {remove_split(part.values.name)[0]: part for part in columns}


def _explain_absence(root: Path, image_files: Sequence[DataFile], other_files: Sequence[DataFile]) -> None:
    """Raise a UserError with the likely reason why there is no image at `root`."""
    cifar.refuse_pickled_batches(other_files)
    if image_files:
        raise UserError(f"{image_files[0].display_name} holds labels at most: give the images that they belong to.")
    unsupported = next((file.suffix for file in other_files if file.suffix in _UNSUPPORTED_SUFFIXES), None)
    advice = f"convert its {unsupported} files to one of those" if unsupported else "check the path"
    raise UserError(
        f"No PNG, JPEG or other image, NumPy array, Parquet file, IDX file or CIFAR batch is in {root}: {advice}."
    )


def describe_skipped_files(files: list[DataFile]) -> list[str]:
    """Return a note that counts these unread files by suffix, or no note if all are text, code and the like."""
    counts = Counter(file.suffix or "suffixless" for file in files if file.suffix not in _IGNORED_SUFFIXES)
    if not counts:
        return []
    kinds = ", ".join(f"{count} {suffix}" for suffix, count in counts.most_common(6))
    return [f"{counts.total()} files are left out, since they are no images or labels that we read: {kinds}."]
