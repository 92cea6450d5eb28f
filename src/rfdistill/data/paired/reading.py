"""Reading the samples and conditions that `data.samples` and `data.conditions` name."""

import hashlib
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath

import numpy as np

from rfdistill.data.containers.records import ReadState
from rfdistill.data.examples import Examples
from rfdistill.data.folder.decoding import ImageSurvey, new_read_state
from rfdistill.data.folder.reading import label_examples
from rfdistill.data.images import ImageSet
from rfdistill.data.labels.assignment import LabelAssignment, assign_labels
from rfdistill.data.labels.columns import LABEL_NAME
from rfdistill.data.labels.groups import is_group_name
from rfdistill.data.paired import arrays, folders
from rfdistill.data.paired.arrays import Part, Values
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
    read = _read_folders if any(name and folders.is_folder_name(root, name) for name in names) else _read_arrays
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
    state = new_read_state(settings)
    parts, sources = arrays.list_parts(root, state), settings.conditions or {}
    label_names = [
        name
        for name in parts
        if name != settings.samples
        and (LABEL_NAME.fullmatch(name) or name.lower() in (*_SPLIT_COLUMNS, (settings.label_column or "").lower()))
    ]
    group_names = [
        name
        for name in parts
        if is_group_name(name, settings.groups)
        and (settings.groups or (parts[name][0].is_column and name not in (settings.samples, *sources.values())))
    ]
    candidates = [name for name in parts if name not in (*sources.values(), *label_names, *group_names)]
    require(
        settings.samples or len(candidates) == 1,
        f"{root} holds {', '.join(parts)}: name the one that the model generates in data.samples.",
    )
    name = settings.samples or candidates[0]
    for wanted in (name, *sources.values()):
        require(wanted in parts, f"{root} has no array, column or folder {wanted}: use one of {', '.join(parts)}.")
    values, splits = _read_rows(name, parts[name], state)
    conditions = {}
    for argument, source in sources.items():
        conditions[argument], own_splits = _read_rows(source, parts[source], state)
        require(
            own_splits == splits,
            f"{source} has {_count_rows(own_splits)}, and {name} has {_count_rows(splits)}: give each sample one row.",
        )
    survey = ImageSurvey([len(splits)], splits=splits)
    for column in dict.fromkeys([*label_names, *group_names]):
        _add_column(survey, parts[column])
    assignment = assign_labels([replace(parts[name][0].file, name=PurePosixPath("rows.npy"))], [], survey, settings)
    return *store_columns(name, values, conditions, settings, cache), replace(assignment, used_files=set())


def _read_rows(name: str, parts: list[Part], state: ReadState) -> tuple[Values, list[str | None]]:
    """Return all rows of the array `name`, and the split of each."""
    values = [part.read() for part in parts]
    splits = [part.split for part, rows in zip(parts, values, strict=True) for _ in range(len(rows))]
    return join_parts(name, values, state), splits


def _count_rows(splits: list[str | None]) -> str:
    """Say how many rows each split has, as "100 train, 20 test rows"."""
    return ", ".join(f"{count} {split or ''}".strip() for split, count in Counter(splits).items()) + " rows"


def _add_column(survey: ImageSurvey, parts: list[Part]) -> None:
    """Add an array to the columns of `survey`, which give labels and groups, if it has one value for each sample."""
    values = [np.asarray(part.read()) for part in parts]
    if sum(map(len, values)) == len(survey.splits) and all(rows.size == len(rows) for rows in values):
        survey.columns[parts[0].name] = [str(value) for rows in values for value in rows.ravel().tolist()]
        if parts[0].class_names:
            survey.names[parts[0].name] = parts[0].class_names
