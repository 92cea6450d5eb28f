"""Columns as the cache holds them: files of rows, which are written in pieces and mapped into memory."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class StoredRows:
    """An array of `shape` and `dtype` in the cache entry `folder`.

    For images, `depth` says what they were decoded from, such as "16 bits", and `pages` how many each source gave.
    """

    folder: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    depth: str = "floats"
    notes: list[str] = field(default_factory=list)
    pages: list[int] | None = None

    def open(self) -> np.ndarray:
        """Return the array, mapped read-only into memory."""
        return np.memmap(self.folder / "rows.bin", self.dtype, "r", shape=self.shape)

    def read_hashes(self) -> np.ndarray:
        """Return the hash of each row, as 32 hexadecimal bytes."""
        return np.fromfile(self.folder / "hashes.bin", "S32")


def write_rows(folder: Path, rows: Iterable[np.ndarray]) -> None:
    """Write `rows` and their hashes into `folder`, as `StoredRows` reads them."""
    with (folder / "rows.bin").open("wb") as row_file, (folder / "hashes.bin").open("wb") as hash_file:
        for row in rows:
            row_file.write(content := row.tobytes())
            hash_file.write(hashlib.sha256(content).hexdigest()[:32].encode())


def write_batches(folder: Path, batches: Iterable[Mapping[str, Tensor]], count: int) -> None:
    """Join `batches` of `count` rows in all into one .npy file for each name, without holding them in memory."""
    arrays: dict[str, np.memmap] = {}
    start = 0
    for batch in batches:
        for name, rows in batch.items():
            if name not in arrays:
                form = rows.numpy().dtype, (count, *rows.shape[1:])
                arrays[name] = np.lib.format.open_memmap(folder / f"{name}.npy", "w+", *form)
            arrays[name][start : start + len(rows)] = rows.numpy()
            arrays[name].flush()
        start += len(rows)
