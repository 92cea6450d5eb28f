"""A data set's arrays by name, whatever their containers, and the ones that a name selects."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from rfdistill.data.containers import formats
from rfdistill.data.containers.arrays import LazyArray, Part
from rfdistill.data.containers.files import DataFile, ReadState
from rfdistill.data.labels.groups import is_group_name
from rfdistill.data.split_names import find_split_in_name, remove_split
from rfdistill.errors import require

EPISODE_ENDS = "episode_ends"  # as Diffusion Policy's files give their episodes


@dataclass(frozen=True)
class NamedArrays:
    """The `parts` of each array at `root`: `x_train` and `x_test` are two of `x`, as `demo_0/x` and `demo_1/x` are."""

    root: Path
    parts: dict[str, list[Part]]

    @classmethod
    def open(cls, root: Path, files: Sequence[DataFile], state: ReadState) -> "NamedArrays":
        """List the arrays in the `files` at `root`."""
        containers = formats.select_containers(files)
        require(
            containers, f"{root} is or holds no {', '.join(formats.SUFFIXES)} file: save the arrays in one of those."
        )
        parts: dict[str, list[Part]] = {}
        for file in containers:
            stem = str(file.name.with_suffix(""))
            file_split, file_episode = find_split_in_name(stem), _remove_episode(stem)[1]
            for part in formats.open_parts(file, state):
                key, episode = _remove_episode(part.values.name)
                name, split = remove_split(key or "samples")
                episode = (episode or file_episode) and f"{stem}/{episode}"
                parts.setdefault(name, []).append(replace(part, split=split or file_split, episode=episode))
        # One order for all arrays, whatever order their parts were saved in.
        return cls(root, {name: sorted(found, key=_order_part) for name, found in parts.items()})

    def find(self, wanted: str | Sequence[str]) -> list[str]:
        """Return the names that `wanted` is, ends, numbers or matches: `x` finds `data/x`, or else `x0` and `x1`."""
        if not isinstance(wanted, str):
            return [name for entry in wanted for name in self.find(str(entry))]
        if wanted in self.parts:
            return [wanted]
        nested = [name for name in self.parts if name.endswith(f"/{wanted}")]
        require(len(nested) < 2, f"{self.root} has {' and '.join(nested)}: give one's whole name.")
        numbered = re.compile(re.escape(wanted) + r"[_. \[]?\d+\]?")
        found = nested or [name for name in self.parts if numbered.fullmatch(name) or fnmatchcase(name, wanted)]
        require(found, f"{self.root} has no array, column or folder {wanted}: use one of {', '.join(self.parts)}.")
        return found

    def join(self, names: Sequence[str]) -> list[Part]:
        """Return the parts of the array that `names` has, or of its several arrays side by side."""
        columns = [self.parts[name] for name in names]
        if len(columns) == 1:
            return columns[0]
        layouts = {tuple((len(part), part.split) for part in parts) for parts in columns}
        require(len(layouts) == 1, f"{names[0]} and its like differ in length: match them.")
        return [_join_side_by_side(parts) for parts in zip(*columns, strict=True)]

    def read_column(self, name: str) -> list[str]:
        """Return each row of the array `name` as text, or nothing unless each is one plain value."""
        arrays = [part.values for part in self.parts[name]]
        if any(array.is_encoded or math.prod(array.shape[1:]) != 1 for array in arrays):
            return []
        return [value for array in arrays for value in array.read_column()]

    def list_episodes(self, name: str) -> list[str] | None:
        """Return the episode of each row of the array `name`, if the layout of the files says it."""
        if all(part.episode for part in self.parts[name]):
            return [str(part.episode) for part in self.parts[name] for _ in range(len(part))]
        ends = next((parts for key, parts in self.parts.items() if key.rpartition("/")[2] == EPISODE_ENDS), [])
        lengths = [length for part in ends for length in np.diff(part.values.read_all().ravel(), prepend=0)]
        fits = lengths and min(lengths) >= 0 and sum(lengths) == sum(map(len, self.parts[name]))
        require(fits or not ends, f"{EPISODE_ENDS} in {self.root} does not end where {name} does: correct it.")
        return [str(episode) for episode, length in enumerate(lengths) for _ in range(length)] if ends else None


def list_splits(parts: Sequence[Part]) -> list[str | None]:
    """Return the split of each row of `parts`."""
    return [part.split for part in parts for _ in range(len(part))]


def _order_part(part: Part) -> tuple[str, list[tuple[int, str]]]:
    """Return a key that sorts parts by split, and episodes by their numbers."""
    pieces = re.findall(r"\d+|\D+", part.episode or "")
    return part.split or "", [(int(piece), "") if piece.isdecimal() else (-1, piece) for piece in pieces]


def _remove_episode(key: str) -> tuple[str, str | None]:
    """Return a nested name without the part that numbers its episode, and that part or None.

    >>> _remove_episode("data/demo_12/obs/state")
    ('data/obs/state', 'demo_12')
    """
    pieces = key.split("/")
    episode = next((p for p in pieces if p[-1:].isdecimal() and is_group_name(p.rstrip("0123456789"), None)), None)
    return "/".join(piece for piece in pieces if piece != episode), episode


def _join_side_by_side(parts: Sequence[Part]) -> Part:
    """Return one part whose rows hold the values of all `parts`."""
    arrays = [part.values for part in parts]
    for array in arrays:
        array.require_numbers()
    name, width = ", ".join(array.name for array in arrays), sum(math.prod(array.shape[1:]) for array in arrays)

    def iter_chunks() -> Iterator[np.ndarray]:
        yield np.concatenate([array.read_all().reshape(len(array), -1) for array in arrays], 1)

    dtype = np.result_type(*(array.dtype for array in arrays))
    return replace(parts[0], array=LazyArray(name, name, (len(parts[0]), width), dtype, iter_chunks))
