"""A data set as it is read, the partition that divides it into splits, and the file in which a run keeps that."""

import hashlib
import io
import json
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rfdistill.data.images import ImageSet, Splits
from rfdistill.errors import UserError, summarize_error
from rfdistill.settings.data import DataSettings


def number_runs(values: np.ndarray) -> np.ndarray:
    """Return for each of `values` the number of its run of equal neighbours, from 0."""
    return np.concatenate([[0], (values[1:] != values[:-1]).cumsum()])


@dataclass(frozen=True)
class Partition:
    """The `rows` of each split in their order, and each row's group if some belong together.

    `rule` and `notes` say how they were chosen. `given` names the held-out splits that came with the data.
    """

    rows: dict[str, np.ndarray]
    rule: str
    given: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    groups: np.ndarray | None = None


@dataclass(frozen=True)
class Examples:
    """All of a data set's `images` in the order of its files, with the label −1 for none, and how to `divide` them.

    Each of `hashes` is 32 hexadecimal bytes for a sample, then a colon and as many for each condition. `named_splits`
    has the split that the data itself puts each in. `groups` is the name and the values of the column, if there is
    one, whose equal values must share a split. `source`, `depth` and `notes` say what was read.
    """

    images: ImageSet
    classes: list[str] | None
    source: str
    divide: Callable[["Examples", DataSettings], Partition]
    hashes: np.ndarray = field(default_factory=lambda: np.zeros(0, "S32"))
    named_splits: np.ndarray = field(default_factory=lambda: np.zeros(0, str))
    groups: tuple[str, list[str]] | None = None
    depth: str = "8 bits"
    notes: list[str] = field(default_factory=list)

    @property
    def labels(self) -> np.ndarray:
        """Each example's label, or −1."""
        return np.full(len(self.images), -1) if self.images.labels is None else self.images.labels

    @cached_property
    def ranks(self) -> np.ndarray:
        """The place of each example's hash among the distinct ones, which is equal for equal examples."""
        order = self.hashes.argsort(kind="stable")
        return number_runs(self.hashes[order])[order.argsort()]

    @cached_property
    def sample_ranks(self) -> np.ndarray:
        """The same for the samples without their conditions."""
        order = self.ranks.argsort(kind="stable")
        return number_runs(self.hashes.astype("S32")[order])[order.argsort()]

    def select(self, partition: Partition, settings: DataSettings) -> Splits:
        """Return the splits that `partition` gives. Each has labels only if every one of its examples has."""
        parts: dict[str, Any] = {}
        for name, rows in partition.rows.items():
            labels = self.labels if self.classes and (self.labels[rows] >= 0).all() else None
            parts[name] = replace(self.images, labels=labels, rows=rows, group_ids=partition.groups)
        return Splits(
            **parts,
            classes=self.classes,
            rule=partition.rule,
            notes=partition.notes + self.notes,
            source=self.source,
            depth=self.depth,
            came_with_validation="validation" in partition.given,
            is_test_given="test" in partition.given,
            file_content=self._encode(partition, settings),
        )

    def read_partition(self, path: Path, settings: DataSettings) -> Partition | None:
        """Return the partition that a run stored in `path`, or None if that is of other examples or settings."""
        try:
            with np.load(path) as file:
                arrays = dict(file)
            record = json.loads(arrays.pop("record").item())
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise UserError(f"{path} is damaged ({summarize_error(error)}): restore the file.") from error
        if record.pop("fingerprint") != self._fingerprint(settings):
            return None
        groups = arrays.pop("groups")[self._order.argsort()] if "groups" in arrays else None
        return Partition({name: self._order[places] for name, places in arrays.items()}, groups=groups, **record)

    def _encode(self, partition: Partition, settings: DataSettings) -> bytes:
        """Return `partition` as the content of a .npz file, in which rows go by their places in `_order`."""
        places = self._order.argsort()
        arrays = {name: places[rows] for name, rows in partition.rows.items()}
        if partition.groups is not None:
            arrays["groups"] = partition.groups[self._order]
        record = {key: getattr(partition, key) for key in ("rule", "given", "notes")}
        arrays["record"] = np.array(json.dumps(record | {"fingerprint": self._fingerprint(settings)}))
        np.savez_compressed(content := io.BytesIO(), **arrays)
        return content.getvalue()

    @cached_property
    def _order(self) -> np.ndarray:
        """The rows sorted by content, so that a run finds its splits again if the files are renamed or converted."""
        if not len(self.hashes):  # a built-in set, which never changes
            return self.images.rows
        return np.lexsort((self.labels.astype("S12"), self.named_splits, self.ranks))

    def _fingerprint(self, settings: DataSettings) -> str:
        """Return a hash of all the examples, in any order, and of the settings that say how to divide them."""
        hasher = hashlib.sha256(repr((settings.split_seed, settings.validation, settings.groups)).encode())
        labels = self.labels
        for rows in np.array_split(self._order, 100):
            if len(self.hashes):
                columns = self.hashes[rows], self.named_splits[rows].astype("S"), labels[rows]
                hasher.update(b"".join(b"%b %b %d" % key for key in zip(*(c.tolist() for c in columns), strict=True)))
            else:
                hasher.update(b"".join(b"%09d" % row for row in rows.tolist()))
        return hasher.hexdigest()
