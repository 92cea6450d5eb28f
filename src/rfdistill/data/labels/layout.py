"""Inferring each image file's split and class from the folders that it is in."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise

from rfdistill.data.containers.files import DataFile
from rfdistill.data.split_names import parse_split_name
from rfdistill.errors import UserError, require

FolderPath = tuple[str, ...]  # the folders that lead to a file, outermost first

_SHARD_NAME = re.compile(
    r"(shard|part|chunk|batch|split|fold|vol(ume)?|images?|imgs?|data|archive)[-_ ]?\d+(-of-\d+)?", re.IGNORECASE
)


@dataclass(frozen=True)
class FolderLayout:
    """The split and the class folder of each image file, or None where its folders do not say.

    `shards` counts the numbered folders that were taken for mere parts of the data, and not for classes.
    """

    splits: list[str | None]
    folders: list[str | None]
    shards: int = 0


def infer_layout(files: Sequence[DataFile], shards_as_classes: bool = False) -> FolderLayout:
    """Return the split and the class that its folders give each file, as in train/cat/1.png or cat/train/1.png.

    With `shards_as_classes`, numbered folders are classes even if they look like shards.
    """
    paths = strip_common_folders([file.name.parent.parts for file in files])
    splits: list[str | None] = [None] * len(files)
    if (level := _find_split_level(files, paths)) is not None:
        splits = [parse_split_name(path[level]) for path in paths]
        paths = [path[:level] + path[level + 1 :] for path in paths]
    indices_by_split: dict[str | None, list[int]] = defaultdict(list)
    for index, split in enumerate(splits):
        indices_by_split[split].append(index)

    folders: list[str | None] = [None] * len(files)
    classes: set[str] = set()
    shards = 0
    # Training comes first, so that its classes are known in a split that has only one of them.
    for split in sorted(indices_by_split, key=lambda split: split not in ("train", None)):
        indices = indices_by_split[split]
        inner_paths = strip_common_folders([paths[index] for index in indices], classes)
        if not shards_as_classes and _are_shards(inner_paths, [files[index].name.stem for index in indices]):
            shards += len({path[0] for path in inner_paths})
            inner_paths = strip_common_folders([path[1:] for path in inner_paths], classes)
        for index, path in zip(indices, inner_paths, strict=True):
            folders[index] = path[0] if path else None
        classes = classes or {path[0] for path in inner_paths if path}
    return FolderLayout(splits, folders, shards)


def strip_common_folders(paths: list[FolderPath], classes: Collection[str] = ()) -> list[FolderPath]:
    """Remove the leading folders that all `paths` share, stopping at one that is among the known `classes`.

    A folder that holds every image, as an unpacked archive does, is neither a split nor a class.
    """
    while all(paths) and len({path[0] for path in paths}) == 1 and paths[0][0] not in classes:
        paths = [path[1:] for path in paths]
    return paths


def _find_split_level(files: Sequence[DataFile], paths: list[FolderPath]) -> int | None:
    """Return the depth at which every path has a folder that names a split, or None if there is no such depth."""
    for level in range(max(map(len, paths))):
        names = {path[level] for path in paths if len(path) > level}
        split_by_name = {name: parse_split_name(name) for name in names}
        splits = [split_by_name[path[level]] if len(path) > level else None for path in paths]
        distinct = set(splits)
        if None not in distinct and (level == 0 or len(distinct) > 1):
            require("train" in distinct, "data.root has split folders but no train/: add it, or point inside one.")
            return level
        # Alone among other folders, train/ is a class: that of trains.
        if level == 0 and "train" in distinct and distinct & {"validation", "test"}:
            stray = files[splits.index(None)]
            raise UserError(
                f"{stray.display_name} is outside the split folders: move it into one, or out of data.root."
            )
    return None


def _are_shards(paths: list[FolderPath], file_stems: list[str]) -> bool:
    """Return whether the outermost folders only cut the data into parts, and are not classes.

    They do if they are named like shard_01, or are numbered, of one size, and cut up a sequence of numbered files.
    """
    if not all(paths):
        return False
    folders = {path[0] for path in paths}
    if all(map(_SHARD_NAME.fullmatch, folders)):
        return True
    numbers_in_stems = [re.findall(r"\d+", stem) for stem in file_stems]
    if not all(folder.isdecimal() and len(folder) > 2 for folder in folders) or not all(numbers_in_stems):
        return False
    file_numbers: dict[int, list[int]] = defaultdict(list)
    for path, numbers in zip(paths, numbers_in_stems, strict=True):
        file_numbers[int(path[0])].append(int(numbers[-1]))
    runs = [file_numbers[folder] for folder in sorted(file_numbers)]
    have_one_size = len({len(run) for run in runs[:-1]}) == 1 and len(runs[-1]) <= len(runs[0])  # the last may be short
    return have_one_size and all(max(before) + 1 == min(after) for before, after in pairwise(runs))
