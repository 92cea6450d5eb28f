"""The writers of the `sample` command. They take uint8 images or floats a batch at a time, and can resume."""

import os
import shutil
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, ClassVar

import numpy as np
from numpy.lib import format as npy
from PIL import Image
from torch import Tensor

from rfdistill.storage import atomic


@dataclass(frozen=True)
class PngWriter:
    """Writes samples into the folder `path` as numbered PNG files. `encode` turns an image into a file's bytes."""

    path: Path
    encode: Callable[[np.ndarray], bytes]

    @property
    def has_samples(self) -> bool:
        """Return whether the folder already holds a PNG file."""
        return any(self.path.glob("*.png"))

    def count_written(self, claimed: int) -> int:
        """Return how many of the first `claimed` images are on disk without a gap, which is where to resume."""
        return next((index for index in range(claimed) if not self._image_path(index).exists()), claimed)

    def add(self, start: int, images: np.ndarray) -> None:
        """Write a batch of images, numbering their files from `start`."""
        for index, image in enumerate(images, start):
            atomic.write_bytes(self._image_path(index), self.encode(image))

    def read_first(self, count: int) -> list[np.ndarray]:
        """Read back the first `count` images, each `[C, H, W]`."""
        images = (np.asarray(Image.open(self._image_path(index))) for index in range(count))
        return [np.atleast_3d(image).transpose(2, 0, 1) for image in images]

    def finish(self) -> None:
        """Do nothing: each PNG file is complete once it is added."""

    def clean_up(self) -> None:
        """Do nothing: this writer leaves no temporary file."""

    def _image_path(self, index: int) -> Path:
        """Return the path of the PNG file of image number `index`."""
        return self.path / f"{index:06d}.png"


@dataclass(frozen=True)
class NpyWriter:
    """Writes `count` samples of `shape` that are no images into one `.npy` file of float32.

    Until `finish`, they collect in a hidden buffer file, so that memory stays small and an interrupted command can
    resume.
    """

    path: Path
    count: int
    shape: tuple[int, ...]
    dtype: ClassVar[str] = "<f4"

    @property
    def has_samples(self) -> bool:
        """Return whether the finished file already exists."""
        return self.path.exists()

    @property
    def _buffer_path(self) -> Path:
        """Return the path of the hidden file that collects the raw values until `finish`."""
        return self.path.with_name(f".{self.path.stem}.rows")

    @property
    def _stored_shape(self) -> tuple[int, ...]:
        """Return the shape in which one sample is stored."""
        return self.shape

    @property
    def _row_bytes(self) -> int:
        return int(np.prod(self._stored_shape)) * np.dtype(self.dtype).itemsize

    def count_written(self, claimed: int) -> int:
        """Return how many whole samples the buffer file holds, at most `claimed`, which is where to resume."""
        size = self._buffer_path.stat().st_size if self._buffer_path.exists() else 0
        return min(claimed, size // self._row_bytes)

    def add(self, start: int, samples: np.ndarray) -> None:
        """Write a batch into the buffer file as samples number `start` and up, and flush it to disk."""
        with self._buffer_path.open("ab") as file:
            file.truncate(start * self._row_bytes)  # drops a batch that was written but never counted
            file.write(samples.astype(self.dtype).tobytes())
            file.flush()
            os.fsync(file.fileno())

    def finish(self) -> None:
        """Write the `.npy` file atomically, from the buffer file."""
        with atomic.open_file(self.path) as output:
            self._write_array(output)

    def _write_array(self, output: IO[bytes]) -> None:
        """Write the buffer file's samples to `output`, as a NumPy array."""
        header = {"descr": self.dtype, "fortran_order": False, "shape": (self.count, *self._stored_shape)}
        npy.write_array_header_1_0(output, header)
        with self._buffer_path.open("rb") as rows:
            shutil.copyfileobj(rows, output)

    def clean_up(self) -> None:
        """Delete the buffer file, once `finish` has written the samples."""
        self._buffer_path.unlink()


@dataclass(frozen=True)
class NpzWriter(NpyWriter):
    """Writes `count` images of `shape` into one `.npz` file, in the layout that ADM's evaluator reads.

    `arr_0` is uint8 `[N, H, W, 3]`, for gray images too, and `arr_1` has the labels, if there are any.
    """

    labels: Tensor | None
    dtype: ClassVar[str] = "|u1"

    @property
    def _stored_shape(self) -> tuple[int, ...]:
        """Return the shape `(H, W, 3)` in which one image is stored."""
        return *self.shape[1:], 3

    def add(self, start: int, samples: np.ndarray) -> None:
        """Write a batch of images into the buffer file, as numbers `start` and up."""
        super().add(start, np.broadcast_to(samples.transpose(0, 2, 3, 1), (len(samples), *self._stored_shape)))

    def read_first(self, count: int) -> list[np.ndarray]:
        """Read back the first `count` images from the buffer file, each `[3, H, W]`."""
        images = np.memmap(self._buffer_path, np.uint8, "r", shape=(count, *self._stored_shape))
        return list(images.transpose(0, 3, 1, 2))

    def finish(self) -> None:
        """Write the `.npz` file atomically, from the buffer file and the labels."""
        with atomic.open_file(self.path) as output, zipfile.ZipFile(output, "w") as archive:
            with archive.open("arr_0.npy", "w", force_zip64=True) as array:
                self._write_array(array)
            if self.labels is not None:
                with archive.open("arr_1.npy", "w") as array:
                    npy.write_array(array, self.labels.numpy())
