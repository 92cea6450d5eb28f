"""Reading the samples and conditions that `data.samples` and `data.conditions` name."""

import hashlib
from collections import Counter
from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath

import numpy as np

from rfdistill.data.containers import tables
from rfdistill.data.containers.arrays import LazyArray
from rfdistill.data.containers.named import Values, find_containers
from rfdistill.data.containers.records import ReadState
from rfdistill.data.examples import Examples
from rfdistill.data.folder.decoding import ImageSurvey, new_read_state
from rfdistill.data.folder.reading import label_examples
from rfdistill.data.images import ImageSet
from rfdistill.data.labels.assignment import LabelAssignment, assign_labels
from rfdistill.data.labels.columns import LABEL_NAME
from rfdistill.data.labels.groups import is_group_name
from rfdistill.data.paired import folders
from rfdistill.data.paired.arrays import EPISODE_ENDS, NamedArrays, join_columns
from rfdistill.data.paired.columns import Column, join_parts, store_columns
from rfdistill.errors import UserError, require
from rfdistill.runtime import ranks
from rfdistill.settings.data import DataSettings
from rfdistill.storage.cache import Cache

_LATENTS = "data_latents"
_SPLIT_COLUMNS = ("split", "set", "subset")

_Found = tuple[Column, dict[str, Column], LabelAssignment]  # the samples, the conditions, and the classes and splits


def read_pairs(settings: DataSettings, cache: Cache) -> Examples:
    """Read the samples at `settings.root` with their conditions, and any labels, splits and groups."""
    if settings.root is None:
        raise UserError("data=folder needs its data: set data.root=PATH.")
    root = Path(settings.root).expanduser()
    if settings.latents:  # they are paired with the images just as a condition is
        settings = replace(settings, conditions={**(settings.conditions or {}), _LATENTS: settings.latents})
    names = (settings.conditions or {}).values() or [settings.samples]
    has_folders = any(isinstance(name, str) and folders.is_folder_name(root, name) for name in names)
    read = _read_folders if has_folders and not any(map(Path.is_dir, find_containers(root))) else _read_arrays
    samples, conditions, assignment = ranks.run_on_rank_zero(partial(read, root, settings, cache))
    opened = {argument: column.open() for argument, column in conditions.items()}
    examples = replace(
        ImageSet.from_arrays(samples.open(), labels=None), conditions=opened, latents=opened.pop(_LATENTS, None)
    )
    hashes = [
        ":".join(hashlib.sha256(row.tobytes()).hexdigest()[:32] for row in rows)
        for rows in zip(examples.pixels, *opened.values(), strict=True)
    ]
    notes = [*assignment.notes, *samples.notes]
    notes += [f"For {argument}, {note}" for argument, column in conditions.items() for note in column.notes]
    return replace(label_examples(examples, hashes, assignment, settings), depth=samples.depth, notes=notes)


def _read_folders(root: Path, settings: DataSettings, cache: Cache) -> _Found:
    """Read samples and conditions from folders whose files have the same names."""
    with ExitStack() as archives:
        state = new_read_state(settings)
        files = folders.pair_files(root, settings.samples, settings.conditions or {}, state, archives)
        name, count = settings.samples or str(root), len(files.samples)
        values = join_parts(name, [files.samples], state)
        given = {argument: join_parts(argument, [rows], state) for argument, rows in files.conditions.items()}
        survey = ImageSurvey([1] * count, splits=[None] * count)
        assignment = assign_labels(files.samples, files.others, survey, settings)
        samples, conditions = store_columns(name, values, given, settings, cache)
    return samples, conditions, replace(assignment, used_files=set())  # they cannot be pickled for the other ranks


def _read_arrays(root: Path, settings: DataSettings, cache: Cache) -> _Found:
    """Read samples and conditions from the named arrays or columns of one or more files."""
    with ExitStack() as opened:
        state = new_read_state(settings)
        named = NamedArrays.open(root, state, opened)
        sources = {argument: named.find(wanted) for argument, wanted in (settings.conditions or {}).items()}
        names = named.find(settings.samples) if settings.samples else []
        given = {name for found in sources.values() for name in found}
        side_columns = [
            name for name in named.parts if name not in names and _is_side_column(named, name, given, settings)
        ]
        names = names or _find_samples(named, {*given, *side_columns})
        values = read_rows(named, names, state)  # first, since this refuses what is too large
        conditions = {argument: read_rows(named, found, state) for argument, found in sources.items()}
        splits = named.list_splits(names[0])
        for source in given:
            require(
                (own_splits := named.list_splits(source)) == splits,
                f"{source} has {_count_rows(own_splits)}, and {names[0]} has {_count_rows(splits)}: give each sample "
                "one row.",
            )
        survey = ImageSurvey([len(splits)], splits=splits)
        for name in side_columns:
            key, first = name.rpartition("/")[2] if name != settings.groups else name, named.parts[name][0].values
            if len(first) <= len(splits) and len(column := named.read_column(name)) == len(splits):
                survey.columns[key] = column
                survey.names |= {key: first.class_names} if isinstance(first, LazyArray) and first.class_names else {}
        if episodes := named.list_episodes(names[0]):
            survey.columns.setdefault("episode", episodes)
        file = replace(named.parts[names[0]][0].file, name=PurePosixPath("rows.npy"))
        assignment = assign_labels([file], [], survey, settings)
        if len(names) > 1:
            assignment.notes.append(f"A sample is the columns {', '.join(names)}.")
        stored = store_columns(", ".join(names), values, conditions, settings, cache)
    return *stored, replace(assignment, used_files=set())


def _is_side_column(named: NamedArrays, name: str, given: Collection[str], settings: DataSettings) -> bool:
    """Say whether the array `name` tells the examples' labels, splits or groups. Those `given` are conditions."""
    last, first = name.rpartition("/")[2], named.parts[name][0]
    if is_group_name(name, settings.groups) or is_group_name(last, settings.groups) or last == EPISODE_ENDS:
        return bool(settings.groups) or (first.is_column and name not in given)
    # In a table, y may as well be a coordinate.
    if first.file.suffix in tables.SUFFIXES and isinstance(first.values, LazyArray) and first.values.dtype.kind == "f":
        return False
    return bool(LABEL_NAME.fullmatch(last)) or last.lower() in (*_SPLIT_COLUMNS, (settings.label_column or "").lower())


def _find_samples(named: NamedArrays, taken: Collection[str]) -> list[str]:
    """Return the only array that is not `taken`, or all such columns of a table."""
    left = [name for name in named.parts if name not in taken]
    is_table = left and named.parts[left[0]][0].file.suffix in tables.SUFFIXES
    require(
        len(left) == 1 or is_table,
        f"{named.root} holds {', '.join(named.parts)}: name the one that the model generates in data.samples.",
    )
    for name in left if is_table else ():
        values = np.asarray(named.parts[name][0].values)
        require(
            values.dtype.kind != "i" or (np.diff(values) != 1).any(),
            f"The column {name} of {named.root} only counts its rows: name the model's columns in data.samples.",
        )
    return left


def read_rows(named: NamedArrays, names: list[str], state: ReadState) -> Values:
    """Return all rows of the array that `names` has, or of its several columns side by side."""
    joined = [join_parts(name, [part.values for part in named.parts[name]], state) for name in names]
    if len(joined) == 1:
        return joined[0]
    columns = [column for column in joined if isinstance(column, LazyArray)]
    require(len(columns) == len(joined), f"Some of {', '.join(names)} are pictures, which cannot be joined: name one.")
    return join_columns(columns)


def _count_rows(splits: list[str | None]) -> str:
    """Say how many rows each split has, as "100 train, 20 test rows"."""
    return ", ".join(f"{count} {split or ''}".strip() for split, count in Counter(splits).items()) + " rows"
