"""Reading conditions that come without samples: those to generate for, and the null condition of guidance."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from torch import Tensor

from rfdistill.data.containers.arrays import LazyArray
from rfdistill.data.containers.named import Values
from rfdistill.data.containers.tree import list_files
from rfdistill.data.folder.decoding import new_read_state
from rfdistill.data.paired import folders
from rfdistill.data.paired.arrays import NamedArrays
from rfdistill.data.paired.columns import as_row, join_parts, store_condition
from rfdistill.settings.data import DataSettings
from rfdistill.storage.cache import Cache

_SETTINGS = DataSettings("folder", None, None, None, None, split_seed=0, flips=False, max_pixels=50_000_000)


def read_conditions(path: Path, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Tensor]:
    """Return the arrays at `path` by name, as a data set's conditions are read, for a model that takes these `shapes`.

    An array of such a shape itself is one row. For a model of one condition, the only array may have any name, and a
    folder may hold a file for each row.
    """
    state = new_read_state(_SETTINGS)
    with ExitStack() as archives, TemporaryDirectory() as scratch:
        files = list_files(path, folders.holds_one_example, state, archives)
        pictures = [file for file in files if file.suffix != ".npy" and folders.holds_one_example(file)]
        parts: dict[str, list[Values]] = {path.name: [pictures]}
        if not pictures:
            named = NamedArrays.open(path, state, archives)
            parts = {name: [part.values for part in found] for name, found in named.parts.items()}
        if len(shapes) == len(parts) == 1:
            parts = dict(zip(shapes, parts.values(), strict=True))
        tensors = {}
        for name, found in parts.items():
            shape = shapes.get(name)
            values = join_parts(
                name, [as_row(a) if isinstance(a, LazyArray) and a.shape == shape else a for a in found], state
            )
            tensors[name] = torch.from_numpy(np.array(store_condition(values, _SETTINGS, Cache(Path(scratch))).open()))
        return tensors
