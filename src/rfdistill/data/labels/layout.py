"""The split and the class that an image's place in its folders gives it."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from rfdistill.data.containers.records import DataFile
from rfdistill.data.split_names import parse_split_name
from rfdistill.errors import require

Parts = tuple[str, ...]

_SHARD = re.compile(
    r"(shard|part|chunk|batch|split|fold|vol(ume)?|images?|imgs?|data|archive)[-_ ]?\d+(-of-\d+)?", re.IGNORECASE
)


@dataclass(frozen=True)
class FolderLayout:
    """For each member, or None where its folders do not say. `shards` counts folders that were taken for no class."""

    splits: list[str | None]
    folders: list[str | None]
    shards: int = 0


def infer_layout(members: Sequence[DataFile], as_classes: bool = False) -> FolderLayout:
    """`as_classes` says that numbered folders are classes, whatever they look like."""
    places = strip_common_folders([member.name.parent.parts for member in members])
    splits: list[str | None] = [None] * len(members)
    if (level := _split_level(members, places)) is not None:
        splits = [parse_split_name(parts[level]) for parts in places]
        places = [parts[:level] + parts[level + 1 :] for parts in places]
    groups: dict[str | None, list[int]] = defaultdict(list)
    for index, split in enumerate(splits):
        groups[split].append(index)

    folders: list[str | None] = [None] * len(members)
    classes: set[str] = set()
    shards = 0
    for split in sorted(groups, key=lambda split: split not in ("train", None)):
        own = strip_common_folders([places[index] for index in groups[split]], classes)
        if not as_classes and _are_shards(own, [members[index].name.stem for index in groups[split]]):
            shards += len({parts[0] for parts in own})
            own = strip_common_folders([parts[1:] for parts in own], classes)
        for index, parts in zip(groups[split], own, strict=True):
            folders[index] = parts[0] if parts else None
        classes = classes or {parts[0] for parts in own if parts}
    return FolderLayout(splits, folders, shards)


def strip_common_folders(places: list[Parts], classes: frozenset[str] | set[str] = frozenset()) -> list[Parts]:
    """A folder that holds every image, as an unpacked archive does, is neither a split nor a class."""
    while all(places) and len({parts[0] for parts in places}) == 1 and places[0][0] not in classes:
        places = [parts[1:] for parts in places]
    return places


def _split_level(members: Sequence[DataFile], places: list[Parts]) -> int | None:
    for level in range(max(map(len, places))):
        known = {name: parse_split_name(name) for name in {parts[level] for parts in places if len(parts) > level}}
        splits = [known[parts[level]] if len(parts) > level else None for parts in places]
        kinds = set(splits)
        if None not in kinds and (level == 0 or len(kinds) > 1):
            require("train" in kinds, "data.root has split folders but no train/: add it, or point inside one.")
            return level
        # Alone among other folders, train/ is a class: that of trains.
        if level == 0 and "train" in kinds and kinds & {"validation", "test"}:
            stray = members[splits.index(None)]
            require(False, f"{stray.display_name} is outside the split folders: move it into one, or out of data.root.")
    return None


def _are_shards(places: list[Parts], stems: list[str]) -> bool:
    """By their names, or because numbered folders of one size cut up a sequence of numbered files."""
    if not all(places):
        return False
    names = {parts[0] for parts in places}
    if all(map(_SHARD.fullmatch, names)):
        return True
    digits = [re.findall(r"\d+", stem) for stem in stems]
    if not all(name.isdecimal() and len(name) > 2 for name in names) or not all(digits):
        return False
    numbers: dict[int, list[int]] = defaultdict(list)
    for parts, found in zip(places, digits, strict=True):
        numbers[int(parts[0])].append(int(found[-1]))
    runs = [numbers[name] for name in sorted(numbers)]
    even = len({len(run) for run in runs[:-1]}) == 1 and len(runs[-1]) <= len(runs[0])
    return even and all(max(before) + 1 == min(after) for before, after in pairwise(runs))
