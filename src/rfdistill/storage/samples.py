"""Where `sample` puts its images, uint8 `[N, C, H, W]`, a batch at a time."""

import os
import shutil
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.lib import format as npy
from PIL import Image
from torch import Tensor

from rfdistill.storage import atomic


@dataclass(frozen=True)
class PngWriter:
    path: Path
    encode: Callable[[np.ndarray], bytes]

    @property
    def has_samples(self) -> bool:
        return any(self.path.glob("*.png"))

    def count_written(self, claimed: int) -> int:
        return next((index for index in range(claimed) if not self._file(index).exists()), claimed)

    def add(self, start: int, images: np.ndarray) -> None:
        for index, image in enumerate(images, start):
            atomic.write_bytes(self._file(index), self.encode(image))

    def read_first(self, count: int) -> list[np.ndarray]:
        return [np.atleast_3d(np.asarray(Image.open(self._file(index)))).transpose(2, 0, 1) for index in range(count)]

    def finish(self) -> None: ...

    def clean_up(self) -> None: ...

    def _file(self, index: int) -> Path:
        return self.path / f"{index:06d}.png"


@dataclass(frozen=True)
class NpzWriter:
    """As ADM's evaluator reads it: `arr_0` is uint8 `[N, H, W, 3]`, gray images too, and `arr_1` has the labels."""

    path: Path
    count: int
    shape: tuple[int, ...]
    labels: Tensor | None

    @property
    def has_samples(self) -> bool:
        return self.path.exists()

    @property
    def _rows(self) -> Path:
        return self.path.with_name(f".{self.path.stem}.rows")

    @property
    def _row(self) -> tuple[int, ...]:
        return *self.shape[1:], 3

    def count_written(self, claimed: int) -> int:
        return min(claimed, self._rows.stat().st_size // int(np.prod(self._row)) if self._rows.exists() else 0)

    def add(self, start: int, images: np.ndarray) -> None:
        with self._rows.open("ab") as file:
            file.truncate(start * int(np.prod(self._row)))  # a batch that was written but never counted
            file.write(np.broadcast_to(images.transpose(0, 2, 3, 1), (len(images), *self._row)).tobytes())
            file.flush()
            os.fsync(file.fileno())

    def read_first(self, count: int) -> list[np.ndarray]:
        return list(np.memmap(self._rows, np.uint8, "r", shape=(count, *self._row)).transpose(0, 3, 1, 2))

    def finish(self) -> None:
        with atomic.open_file(self.path) as output, zipfile.ZipFile(output, "w") as archive:
            with archive.open("arr_0.npy", "w", force_zip64=True) as array, self._rows.open("rb") as rows:
                header = {"descr": "|u1", "fortran_order": False, "shape": (self.count, *self._row)}
                npy.write_array_header_1_0(array, header)
                shutil.copyfileobj(rows, array)
            if self.labels is not None:
                with archive.open("arr_1.npy", "w") as array:
                    npy.write_array(array, self.labels.numpy())

    def clean_up(self) -> None:
        self._rows.unlink()
