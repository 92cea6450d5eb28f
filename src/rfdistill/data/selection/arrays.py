"""Selecting the samples and the conditions among named arrays, or the columns of a table."""

from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from rfdistill.data.containers import tables
from rfdistill.data.containers.arrays import Part
from rfdistill.data.containers.files import DataFile, ReadState
from rfdistill.data.containers.named import EPISODE_ENDS, NamedArrays, list_splits
from rfdistill.data.labels.columns import LABEL_NAME, SPLIT_TITLES
from rfdistill.data.labels.groups import is_group_name
from rfdistill.data.selection import Selection
from rfdistill.errors import require
from rfdistill.settings.data import DataSettings


def select_arrays(root: Path, files: Sequence[DataFile], settings: DataSettings, state: ReadState) -> Selection:
    """Select the arrays that data.samples and data.conditions name. Unnamed, the samples are all that is left."""
    named = NamedArrays.open(root, files, state)
    sources = {argument: named.find(wanted) for argument, wanted in (settings.conditions or {}).items()}
    names = named.find(settings.samples) if settings.samples else []
    given = [name for found in sources.values() for name in found]
    side_columns = [name for name in named.parts if name not in names and _is_side_column(named, name, given, settings)]
    names = names or _find_samples(named, {*given, *side_columns})
    sizes = ReadState.from_settings(settings)
    for part in (part for name in dict.fromkeys([*names, *given]) for part in named.parts[name]):
        sizes.count_bytes(part.values.nbytes, part.values.display_name)  # before anything is listed row by row
    conditions = {argument: named.join(found) for argument, found in sources.items()}
    selection = Selection(", ".join(names), named.join(names), conditions, has_class_folders=False)
    if len(names) > 1:
        state.notes.append(f"A sample is the columns {selection.name}.")

    splits = list_splits(selection.samples)
    for name in given:
        require(
            list_splits(named.parts[name]) == splits,
            f"{name} has {_count_rows(named.parts[name])}, and {names[0]} has {_count_rows(selection.samples)}: give "
            "each sample one row.",
        )
    for name in side_columns:
        key, parts = name.rpartition("/")[2] if name != settings.groups else name, named.parts[name]
        if sum(map(len, parts)) == len(splits) and (column := named.read_column(name)):
            selection.columns[key] = column
            selection.class_names |= {key: classes} if (classes := parts[0].values.class_names) else {}
    if episodes := named.list_episodes(names[0]):
        selection.columns.setdefault("episode", episodes)
    return selection


def _is_side_column(named: NamedArrays, name: str, given: Collection[str], settings: DataSettings) -> bool:
    """Say whether the array `name` tells the examples' labels, splits or groups. Those `given` are conditions."""
    last, first = name.rpartition("/")[2], named.parts[name][0]
    if is_group_name(name, settings.groups) or is_group_name(last, settings.groups) or last == EPISODE_ENDS:
        return bool(settings.groups) or (first.values.is_column and name not in given)
    if first.file.suffix in tables.SUFFIXES and first.values.dtype.kind == "f":  # y may as well be a coordinate
        return False
    return bool(LABEL_NAME.fullmatch(last)) or last.lower() in (*SPLIT_TITLES, (settings.label_column or "").lower())


def _find_samples(named: NamedArrays, taken: Collection[str]) -> list[str]:
    """Return the only array that is not `taken`, or all such columns of a table."""
    left = [name for name in named.parts if name not in taken]
    is_table = left and named.parts[left[0]][0].file.suffix in tables.SUFFIXES
    require(
        len(left) == 1 or is_table,
        f"{named.root} holds {', '.join(named.parts)}: name the one that the model generates in data.samples.",
    )
    for name in left if is_table else ():
        values = named.parts[name][0].values.read_all()
        require(
            values.dtype.kind != "i" or (np.diff(values) != 1).any(),
            f"The column {name} of {named.root} only counts its rows: name the model's columns in data.samples.",
        )
    return left


def _count_rows(parts: Sequence[Part]) -> str:
    """Say how many rows each split has, as "100 train, 20 test rows"."""
    return ", ".join(f"{count} {split or ''}".strip() for split, count in Counter(list_splits(parts)).items()) + " rows"
