"""NumPy's .npy and .npz, read a few rows at a time and never unpickled."""

import math
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import PurePosixPath
from typing import IO

import numpy as np
from numpy.lib import format as npy

from rfdistill.data.containers.records import DataFile, ImageRecord, ReadState
from rfdistill.data.containers.tree import ARCHIVE_ERRORS
from rfdistill.data.split_names import find_split_in_name
from rfdistill.errors import UserError, require, summarize_error

SUFFIXES = frozenset({".npy", ".npz"})
_CHUNK = 2**24  # bytes
_CHANNELS = (1, 3, 4)
_LABEL_NAME = re.compile(r"(?<![a-z])(y|labels?|targets?|class(es)?)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class LazyArray:
    name: str
    display_name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran: bool
    open: Callable[[], IO[bytes]]

    @classmethod
    def from_opener(cls, name: str, shown: str, opener: Callable[[], IO[bytes]]) -> "LazyArray":
        with _readable(shown), opener() as file:
            shape, fortran, dtype = _header(file)
        return cls(name, shown, shape, dtype, fortran, opener)

    @property
    def is_column(self) -> bool:
        """One value for each image: a number, a name, or a one-hot row."""
        return len(self.shape) == 1 or (
            len(self.shape) == 2 and (self.shape[1] == 1 or bool(_LABEL_NAME.search(self.name)))
        )

    def iter_chunks(self) -> Iterator[np.ndarray]:
        require(not self.dtype.hasobject, f"{self.display_name} holds pickled objects: save plain numbers or text.")
        row = max(1, math.prod(self.shape[1:]) * self.dtype.itemsize)
        step = max(1, self.shape[0] if self.fortran else _CHUNK // row)
        with _readable(self.display_name), self.open() as file:
            _header(file)
            for start in range(0, self.shape[0], step):
                count = min(step, self.shape[0] - start)
                values = np.frombuffer(file.read(count * row), self.dtype)
                yield values.reshape((count, *self.shape[1:]), order="F" if self.fortran else "C")

    def read_column(self) -> list[str]:
        values = np.concatenate(list(self.iter_chunks())).reshape(self.shape[0], -1)
        if values.shape[1] > 1:
            hot = ((values == 0) | (values == 1)).all() and (values.sum(1) == 1).all()
            require(hot, f"{self.display_name} has several labels for an image: give one, or set data.labels=none.")
            values = values.argmax(1)
        return values.ravel().astype(str).tolist()


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    return npy.read_array_header_1_0(file) if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0(file)


@contextmanager
def _readable(shown: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, OSError, *ARCHIVE_ERRORS) as error:
        raise UserError(f"{shown} is not a whole NumPy array ({summarize_error(error)}): save it again.") from error


def open_array(member: DataFile) -> LazyArray:
    return LazyArray.from_opener(member.name.stem, member.display_name, member.open)


def is_label_array(member: DataFile) -> bool:
    return bool(_LABEL_NAME.search(member.name.stem)) and open_array(member).is_column


def read_records(
    member: DataFile, reading: ReadState, beside: Mapping[PurePosixPath, list[LazyArray]]
) -> Iterator[ImageRecord]:
    """`beside` has the .npy files of each folder that may be labels."""
    if member.suffix == ".npy":
        if not (array := open_array(member)).is_column:
            yield from _records(array, beside.get(member.name.parent, []), None, reading)
        return
    with member.open() as file, _readable(member.display_name), zipfile.ZipFile(file) as archive:
        names = {name.removesuffix(".npy"): partial(archive.open, name) for name in archive.namelist()}
        arrays = [
            LazyArray.from_opener(name, f"{name} in {member.display_name}", opener) for name, opener in names.items()
        ]
        images = [array for array in arrays if len(array.shape) > 2] or [a for a in arrays if len(a.shape) == 2][:1]
        require(
            images, f"{member.display_name} holds no array of images: save one of shape [N, H, W, C] or [N, C, H, W]."
        )
        require(
            len({find_split_in_name(array.name) for array in images}) == len(images),
            f"{member.display_name} holds several arrays of images ({', '.join(array.name for array in images)}): "
            "keep one, or name them after their splits, as x_train and x_test.",
        )
        for array in images:
            yield from _records(
                array, [other for other in arrays if other.is_column], find_split_in_name(member.name.stem), reading
            )


def _records(
    array: LazyArray, columns: list[LazyArray], split: str | None, reading: ReadState
) -> Iterator[ImageRecord]:
    require(
        array.dtype.kind in "buif", f"{array.display_name} holds no plain numbers: save bytes or floats of one shape."
    )
    reading.count_bytes(math.prod(array.shape) * array.dtype.itemsize, array.display_name)
    single, first = _axes(array, reading.channels)
    *_, height, width = sorted(array.shape[not single :])
    reading.check_size(height, width, array.display_name)
    own = find_split_in_name(array.name)
    fitting = [
        other
        for other in columns
        if not single and other.shape[0] == array.shape[0] and find_split_in_name(other.name) == own
    ]
    # Shards of one length differ in their numbers.
    fitting = [
        other for other in fitting if re.findall(r"\d+", other.name) == re.findall(r"\d+", array.name)
    ] or fitting
    told = {
        (match[0] if (match := _LABEL_NAME.search(o.name)) and len(fitting) == 1 else o.name): o.read_column()
        for o in fitting
    }
    rows = (
        [np.concatenate(list(array.iter_chunks()))]
        if single
        else (row for chunk in array.iter_chunks() for row in chunk)
    )
    kind = array.dtype.name if array.dtype.name in ("uint8", "uint16") else "other"
    for index, row in enumerate(rows):
        image = row[..., None] if row.ndim == 2 else row.transpose(1, 2, 0) if first else row
        yield ImageRecord(
            f"{array.display_name}, row {index}",
            (image.shape[0], image.shape[1]),
            kind,
            image.shape[2] == 1,
            partial(_on_white, image, array.display_name),
            columns={name: values[index] for name, values in told.items()},
            split=own or split,
        )


def _axes(array: LazyArray, channels: int | None) -> tuple[bool, bool]:
    """Whether it is a single image, and whether its channels come first."""
    shape = array.shape
    require(
        len(shape) in (3, 4)
        or (len(shape) == 2 and max(shape) <= 4 * min(shape) and math.isqrt(shape[1]) ** 2 != shape[1])
        or (len(shape) == 2 and shape[0] == shape[1]),
        f"{array.display_name} has the shape {list(shape)}: reshape it to [N, H, W], [N, H, W, C] or [N, C, H, W].",
    )
    if len(shape) < 4:
        last = len(shape) == 3 and shape[2] in (1, 3)
        first = len(shape) == 3 and not last and shape[0] in (1, 3)
        return len(shape) == 2 or first or last, first
    first, last = shape[1] in _CHANNELS, shape[3] in _CHANNELS
    if first and last and shape[1] != shape[3]:
        first, last = (size == channels if channels else size != 4 for size in (shape[1], shape[3]))
    require(
        first or last,
        f"{array.display_name} has the shape {list(shape)}, with no axis of 1, 3 or 4 channels: reshape it.",
    )
    require(
        first != last or shape[1] == shape[3] == 1,
        f"{array.display_name} has the shape {list(shape)}, whose channels may be first or last: set data.channels, or "
        "save it as images.",
    )
    return False, first


def _on_white(image: np.ndarray, shown: str) -> np.ndarray:
    if image.shape[2] < 4:
        return image
    require(image.dtype == np.uint8, f"{shown} has four channels, and is no RGBA in bytes: give images, not latents.")
    alpha = image[..., 3:] / 255
    return np.round(image[..., :3] * alpha + 255 * (1 - alpha)).astype(np.uint8)
