"""Reading a user's data: list the files, select the samples and conditions, label them, and store them in the cache."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rfdistill.data.containers import formats, tables
from rfdistill.data.containers.arrays import Part
from rfdistill.data.containers.files import DataFile, ReadState, list_files
from rfdistill.data.containers.named import NamedArrays
from rfdistill.data.examples import Examples
from rfdistill.data.images import ImageSet
from rfdistill.data.labels.assignment import LabelAssignment, assign_labels
from rfdistill.data.pictures.pillow import is_picture
from rfdistill.data.selection.arrays import select_arrays
from rfdistill.data.selection.folders import holds_one_example, names_folders, select_folders
from rfdistill.data.selection.images import can_hold_images, describe_skipped_files, find_companions, select_images
from rfdistill.data.splitting import divide_examples
from rfdistill.data.stored_rows import StoredRows
from rfdistill.data.storing import prepare_condition, store_selection
from rfdistill.errors import require
from rfdistill.runtime import ranks
from rfdistill.settings.data import DataSettings
from rfdistill.storage.cache import Cache

_LATENTS = "data_latents"
_DEFAULTS = DataSettings("folder", None, None, None, None, split_seed=0, flips=False, max_pixels=50_000_000)


def read_examples(settings: DataSettings, cache: Cache) -> Examples:
    """Read the samples at `settings.root`, with the conditions, labels, splits and groups that come with them."""
    require(settings.root, "data=folder needs its data: set data.root=PATH.")
    if settings.latents:  # they are paired with the images just as a condition is
        settings = replace(settings, conditions={**(settings.conditions or {}), _LATENTS: settings.latents})
    return build_examples(*ranks.run_on_rank_zero(partial(_read_into_cache, settings, cache)), settings)


def _read_into_cache(settings: DataSettings, cache: Cache) -> tuple[StoredRows, dict[str, StoredRows], LabelAssignment]:
    """Return the samples and the conditions as the cache holds them, and the class, split and group of each row."""
    root, state = Path(str(settings.root)).expanduser(), ReadState.from_settings(settings)
    with ExitStack() as open_archives:
        files = list_files(root, can_hold_images, state, open_archives)
        if names_folders(root, files, settings):
            selection = select_folders(root, files, settings, state, open_archives)
        elif settings.names_arrays or _holds_only_arrays(root, files):
            selection = select_arrays(root, files, settings, state)
        else:
            companions = find_companions(root) if root.is_file() and settings.labels is None else []
            selection = select_images(root, files + companions, state)
        assignment = assign_labels(selection, settings)
        samples, conditions = store_selection(selection, settings, cache)
    skipped = describe_skipped_files([file for file in selection.other_files if file not in assignment.used_files])
    # Files cannot be pickled for the other ranks.
    return samples, conditions, replace(assignment, notes=state.notes + assignment.notes + skipped, used_files=set())


def _holds_only_arrays(root: Path, files: Sequence[DataFile]) -> bool:
    """Say whether `root` is a table, or has named arrays and nothing that is read as images by its name."""
    if any(map(can_hold_images, files)):
        return False
    return any(file.suffix not in tables.SUFFIXES or len(files) == 1 for file in formats.select_containers(files))


def build_examples(
    samples: StoredRows, conditions: Mapping[str, StoredRows], assignment: LabelAssignment, settings: DataSettings
) -> Examples:
    """Return the stored `samples` and `conditions`, with the classes, splits and groups of `assignment`."""

    def by_page(values: list[Any], dtype: type) -> np.ndarray:
        return np.array(values, dtype).repeat(samples.pages or 1)

    opened = {name: column.open() for name, column in conditions.items()}
    hashes = samples.read_hashes()
    for name, column in conditions.items():
        hashes = hashes if name == _LATENTS else np.char.add(np.char.add(hashes, b":"), column.read_hashes())
    images = replace(ImageSet.from_arrays(samples.open(), None), conditions=opened, latents=opened.pop(_LATENTS, None))
    source = f"{len(images):,} {'images' if images.holds_images else 'examples'} in {settings.root}"
    if classes := assignment.classes:
        label_by_name = {name: label for label, name in enumerate(classes)}
        images = replace(images, labels=by_page([label_by_name.get(name or "", -1) for name in assignment.names], int))
        source += f", with labels from {assignment.source}"
    groups = assignment.groups and (assignment.groups[0], by_page(assignment.groups[1], object).tolist())
    notes = assignment.notes + samples.notes
    notes += [f"For {name}, {note}" for name, column in conditions.items() for note in column.notes]
    named_splits = by_page([split or "train" for split in assignment.splits], str)
    return Examples(images, classes, source, divide_examples, hashes, named_splits, groups, samples.depth, notes)


def read_conditions(path: Path, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Tensor]:
    """Read conditions that come without samples by name, as a data set's are read, for a model of these `shapes`.

    An array of such a shape itself is one row. For a model of one condition, the only array may have any name, and a
    folder may hold a picture for each row.
    """
    state = ReadState.from_settings(_DEFAULTS)
    with ExitStack() as open_archives, TemporaryDirectory() as scratch:
        files = list_files(path, holds_one_example, state, open_archives)
        pictures = list(map(Part, filter(is_picture, files)))
        columns = {path.name: pictures} if pictures else NamedArrays.open(path, files, state).parts
        if len(shapes) == len(columns) == 1:
            columns = dict(zip(shapes, columns.values(), strict=True))
        tensors = {}
        for name, found in columns.items():
            is_row = [part.array is not None and part.array.shape == shapes.get(name) for part in found]
            parts = [replace(p, array=p.values.as_row()) if row else p for p, row in zip(found, is_row, strict=True)]
            stored = prepare_condition(name, parts, _DEFAULTS, Cache(Path(scratch)), state).decode()
            tensors[name] = torch.from_numpy(np.array(stored.open()))
        return tensors
