"""A data set's arrays by name, whatever their containers, and the ones that a setting selects."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path

import numpy as np

from rfdistill.data.containers.arrays import LazyArray
from rfdistill.data.containers.named import CONTAINERS, Values, find_containers
from rfdistill.data.containers.records import DataFile, ReadState
from rfdistill.data.containers.tree import file_on_disk
from rfdistill.data.labels.groups import is_group_name
from rfdistill.data.split_names import SPLITS, find_split_in_name, parse_split_name
from rfdistill.errors import require

EPISODE_ENDS = "episode_ends"  # as Diffusion Policy's files give their episodes


@dataclass(frozen=True)
class Part:
    """The `values` of a named array that one `file` holds for one `split`, and perhaps for one `episode`."""

    split: str | None
    episode: str | None
    file: DataFile
    values: Values

    @property
    def is_column(self) -> bool:
        """Whether each row is one plain value."""
        return isinstance(self.values, LazyArray) and math.prod(self.values.shape[1:]) == 1


@dataclass(frozen=True)
class NamedArrays:
    """The `parts` of each array at `root`: `x_train` and `x_test` are two of `x`, as `demo_0/x` and `demo_1/x` are."""

    root: Path
    parts: dict[str, list[Part]]

    @classmethod
    def open(cls, root: Path, state: ReadState, opened: ExitStack) -> "NamedArrays":
        """List the arrays in the file or folder `root`. They can be read until `opened` is closed."""
        require(root.exists(), f"{root} is not a folder or a file: check the path.")
        containers, suffixes = find_containers(root), [suffix for kind in CONTAINERS for suffix in kind]
        require(containers, f"{root} is or holds no {', '.join(suffixes)} file: save the arrays in one of those.")
        parts: dict[str, list[Part]] = {}
        for path, container in containers.items():
            file = file_on_disk(path, root.parent if path == root else root)
            file = replace(file, digest=cache(file.digest))
            stem = file.name.with_suffix("")
            file_split, file_episode = find_split_in_name(str(stem)), _remove_episode(str(stem))[1]
            for key, values in opened.enter_context(container(path, file, state)).items():
                key, episode = _remove_episode(key)
                name, split = _remove_split(key or "samples")
                episode = (episode or file_episode) and f"{stem}/{episode}"
                parts.setdefault(name, []).append(Part(split or file_split, episode, file, values))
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

    def list_splits(self, name: str) -> list[str | None]:
        """Return the split of each row of the array `name`."""
        return [part.split for part in self.parts[name] for _ in range(len(part.values))]

    def read_column(self, name: str) -> list[str]:
        """Return each row of the array `name` as text, or nothing unless each is one plain value."""
        if not all(part.is_column for part in self.parts[name]):
            return []
        return [str(value) for part in self.parts[name] for value in np.asarray(part.values).ravel().tolist()]

    def list_episodes(self, name: str) -> list[str] | None:
        """Return the episode of each row of the array `name`, if the layout of the files says it."""
        if all(part.episode for part in self.parts[name]):
            return [str(part.episode) for part in self.parts[name] for _ in range(len(part.values))]
        ends = next((parts for key, parts in self.parts.items() if key.rpartition("/")[2] == EPISODE_ENDS), [])
        lengths = [length for part in ends for length in np.diff(np.asarray(part.values).ravel(), prepend=0)]
        fits = lengths and min(lengths) >= 0 and sum(lengths) == len(self.list_splits(name))
        require(fits or not ends, f"{EPISODE_ENDS} in {self.root} does not end where {name} does: correct it.")
        return np.arange(len(lengths)).repeat(lengths).astype(str).tolist() if ends else None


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


def _remove_split(key: str) -> tuple[str, str | None]:
    """Return an array's name without the word for its split, and that split or None.

    >>> [_remove_split(key) for key in ("low_res_train", "val/x", "test")]
    [('low_res', 'train'), ('x', 'validation'), ('test', None)]
    """
    for pattern in (r"(?P<name>.+)[_./ -](?P<split>[^_./ -]+)", r"(?P<split>[^_./ -]+)[_./ -](?P<name>.+)"):
        if (match := re.fullmatch(pattern, key)) and (split := parse_split_name(match["split"])) in SPLITS:
            return match["name"], split
    return key, None


def join_columns(columns: Sequence[LazyArray]) -> LazyArray:
    """Return one array whose rows hold those of all `columns`, side by side."""
    require(
        len({len(column) for column in columns}) == 1, f"{columns[0].name} and its like differ in length: match them."
    )
    width = sum(math.prod(column.shape[1:]) for column in columns)

    def iter_chunks() -> Iterator[np.ndarray]:
        yield np.concatenate([column.read_all().reshape(len(column), -1) for column in columns], 1)

    name, dtype = ", ".join(column.name for column in columns), np.result_type(*(column.dtype for column in columns))
    return LazyArray(name, name, (len(columns[0]), width), dtype, iter_chunks)
