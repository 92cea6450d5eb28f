"""Reading images and labels from NumPy's .npy and .npz files, a few rows at a time and without unpickling."""

import io
import math
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from rfdistill.data.containers.records import DataFile, ImageRecord, ReadState
from rfdistill.data.containers.tree import ARCHIVE_ERRORS
from rfdistill.data.split_names import find_split_in_name
from rfdistill.errors import UserError, require, summarize_error

SUFFIXES = frozenset({".npy", ".npz"})
_CHUNK_BYTES = 2**24
_CHANNEL_COUNTS = (1, 3, 4)
_LABEL_NAME = re.compile(r"(?<![a-z])(y|labels?|targets?|class(es)?)(?![a-z])", re.IGNORECASE)

_Opener = Callable[[], AbstractContextManager[IO[bytes]]]


@dataclass(frozen=True)
class ArrayFormat:
    """A format of files that hold a header and then an array's values. `fix` is the advice for a damaged file.

    `read_header` reads past the header, and returns the array's shape, whether it is in Fortran order, and its dtype.
    """

    name: str
    read_header: Callable[[IO[bytes]], tuple[tuple[int, ...], bool, np.dtype]]
    fix: str


def _read_npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if npy.read_magic(stream) == (1, 0):
        return npy.read_array_header_1_0(stream)
    length = stream.read(4)  # NumPy would read up to 4 GB of header before it refuses that
    return npy.read_array_header_2_0(io.BytesIO(length + stream.read(min(int.from_bytes(length, "little"), 2**16))))


_NPY = ArrayFormat("NumPy array", _read_npy_header, fix="save it again")


@dataclass(frozen=True)
class LazyArray:
    """An array in a file, whose values are read on demand: `iter_chunks` yields them, a few rows at a time.

    `class_names` may name its numbers.
    """

    name: str
    display_name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    iter_chunks: Callable[[], Iterator[np.ndarray]]
    class_names: list[str] | None = None

    @classmethod
    def from_opener(
        cls, name: str, display_name: str, opener: _Opener, array_format: ArrayFormat = _NPY
    ) -> "LazyArray":
        """Describe the array in the stream that `opener` opens, by reading only its header. One number is one row."""
        with report_unreadable(display_name, array_format), opener() as stream:
            shape, fortran_order, dtype = array_format.read_header(stream)
        shape = shape or (1,)

        def iter_chunks() -> Iterator[np.ndarray]:
            require(not dtype.hasobject, f"{display_name} holds pickled objects: save plain numbers or text.")
            row_bytes = math.prod(shape[1:]) * dtype.itemsize
            chunk_rows = max(1, shape[0] if fortran_order else _CHUNK_BYTES // max(1, row_bytes))
            with report_unreadable(display_name, array_format), opener() as stream:
                array_format.read_header(stream)
                for start in range(0, shape[0], chunk_rows):
                    count = min(chunk_rows, shape[0] - start)
                    if len(content := stream.read(count * row_bytes)) < count * row_bytes:
                        raise EOFError("it is cut short")
                    yield np.frombuffer(content, dtype).reshape(
                        (count, *shape[1:]), order="F" if fortran_order else "C"
                    )
                stream.read(1)  # gzip compares its checksum only at the end

        return cls(name, display_name, shape, dtype, iter_chunks)

    @classmethod
    def from_slices(
        cls, name: str, display_name: str, shape: tuple[int, ...], read: Callable[[slice], np.ndarray]
    ) -> "LazyArray":
        """Describe an array of `shape` whose rows `read` returns."""
        dtype = read(slice(0)).dtype
        step = max(1, _CHUNK_BYTES // max(1, math.prod(shape[1:]) * dtype.itemsize))

        def iter_chunks() -> Iterator[np.ndarray]:
            with report_unreadable(display_name, replace(_NPY, name="array")):
                yield from (read(slice(start, start + step)) for start in range(0, shape[0], step))

        return cls(name, display_name, shape, dtype, iter_chunks)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.read_all(), dtype)

    @property
    def nbytes(self) -> int:
        """The size of the values when unpacked. A row counts for at least a byte, since even empty ones take time."""
        return math.prod(max(1, side) for side in self.shape) * max(1, self.dtype.itemsize)

    @property
    def is_column(self) -> bool:
        """Whether the array holds one value for each image (a number, a name or a one-hot row), and not images."""
        if len(self.shape) == 2:
            return self.shape[1] == 1 or bool(_LABEL_NAME.search(self.name))
        return len(self.shape) == 1

    def read_all(self) -> np.ndarray:
        return np.concatenate(list(self.iter_chunks()))

    def read_column(self) -> list[str]:
        """Return each row's value as text. A one-hot row gives the index of its 1."""
        values = self.read_all().reshape(self.shape[0], -1)
        if values.shape[1] > 1:
            is_one_hot = ((values == 0) | (values == 1)).all() and (values.sum(1) == 1).all()
            require(
                is_one_hot, f"{self.display_name} has several labels for an image: give one, or set data.labels=none."
            )
            values = values.argmax(1)
        return values.ravel().astype(str).tolist()


@contextmanager
def report_unreadable(display_name: str, array_format: ArrayFormat = _NPY) -> Iterator[None]:
    """Turn the errors of reading a damaged array into a UserError that names it."""
    try:
        yield
    except (ValueError, OSError, RuntimeError, *ARCHIVE_ERRORS) as error:
        cause = summarize_error(error)
        raise UserError(f"{display_name} is not a whole {array_format.name} ({cause}): {array_format.fix}.") from error


@contextmanager
def open_npz(file: DataFile) -> Iterator[dict[str, LazyArray]]:
    """Yield the arrays in a .npz file by name. Their values can be read until the block ends."""
    with file.open() as stream:
        with report_unreadable(file.display_name):
            archive = zipfile.ZipFile(stream)
        openers = {name.removesuffix(".npy"): partial(archive.open, name) for name in archive.namelist()}
        yield {
            name: LazyArray.from_opener(name, f"{name} in {file.display_name}", opener)
            for name, opener in openers.items()
        }


def open_array(file: DataFile) -> LazyArray:
    """Return the array in a .npy file, of which only the header is read."""
    return LazyArray.from_opener(file.name.stem, file.display_name, file.open)


def is_label_array(file: DataFile) -> bool:
    """Return whether a .npy file is named like labels, as y_train.npy is, and has one value for each image."""
    return bool(_LABEL_NAME.search(file.name.stem)) and open_array(file).is_column


def read_records(
    file: DataFile, state: ReadState, columns_by_folder: Mapping[PurePosixPath, list[LazyArray]]
) -> Iterator[ImageRecord]:
    """Yield a record for each image in a .npy or .npz file. An array of labels yields none.

    The labels of a .npy file are sought in its folder's `columns_by_folder`, and those of a .npz file inside it.
    """
    if file.suffix == ".npy":
        array = open_array(file)
        if not array.is_column:
            columns = columns_by_folder.get(file.name.parent, [])
            read_columns = partial(_read_matching_columns, array, columns, state)
            yield from iter_array_records(array, read_columns, state, find_split_in_name(array.name))
        return
    with open_npz(file) as arrays:
        columns = [array for array in arrays.values() if array.is_column]
        for array in _select_image_arrays(list(arrays.values()), file.display_name):
            split = find_split_in_name(array.name) or find_split_in_name(file.name.stem)
            yield from iter_array_records(array, partial(_read_matching_columns, array, columns, state), state, split)


def _select_image_arrays(arrays: list[LazyArray], display_name: str) -> list[LazyArray]:
    """Return those of a .npz file's arrays that hold images, and raise a UserError if two are of the same split."""
    images = [array for array in arrays if len(array.shape) > 2]
    if not images:
        images = [array for array in arrays if len(array.shape) == 2][:1]
    require(images, f"{display_name} holds no array of images: save one of shape [N, H, W, C] or [N, C, H, W].")
    require(
        len({find_split_in_name(array.name) for array in images}) == len(images),
        f"{display_name} holds several arrays of images ({', '.join(array.name for array in images)}): "
        "name one in data.samples, or name them after their splits, as x_train and x_test.",
    )
    return images


def iter_array_records(
    array: LazyArray, read_columns: Callable[[], dict[str, list[str]]], state: ReadState, split: str | None
) -> Iterator[ImageRecord]:
    """Yield a record for each image in `array`, in `split`, with its row of the columns that `read_columns` returns."""
    require(
        array.dtype.kind in "buif", f"{array.display_name} holds no plain numbers: save bytes or floats of one shape."
    )
    state.count_bytes(array.nbytes, array.display_name)
    is_single_image, channels_first = _infer_axes(array, state.channels)
    image_shape = array.shape if is_single_image else array.shape[1:]
    height, width = sorted(image_shape)[-2:]
    state.check_size(height, width, array.display_name)

    column_values = {} if is_single_image else read_columns()
    images: Iterable[np.ndarray]
    images = [array.read_all()] if is_single_image else (row for chunk in array.iter_chunks() for row in chunk)
    kind = array.dtype.name if array.dtype.name in ("uint8", "uint16") else "other"
    for index, image in enumerate(images):
        if image.ndim == 2:
            image = image[..., None]
        elif channels_first:
            image = image.transpose(1, 2, 0)
        yield ImageRecord(
            display_name=f"{array.display_name}, row {index}",
            size=(image.shape[0], image.shape[1]),
            kind=kind,
            gray=image.shape[2] == 1,
            values=partial(_composite_on_white, image, array.display_name),
            columns={name: values[index] for name, values in column_values.items()},
            split=split,
        )


def _read_matching_columns(images: LazyArray, columns: list[LazyArray], state: ReadState) -> dict[str, list[str]]:
    """Return, by name, the values of those `columns` that have the same length and split as `images`.

    A sole match is named by its word for labels, so that y_train and y_test become one column of the data set.
    """
    split = find_split_in_name(images.name)
    matching = [
        column for column in columns if column.shape[0] == images.shape[0] and find_split_in_name(column.name) == split
    ]
    # Shards of one length differ in the numbers in their names.
    shard_numbers = re.findall(r"\d+", images.name)
    matching = [column for column in matching if re.findall(r"\d+", column.name) == shard_numbers] or matching
    for column in matching:
        state.count_bytes(column.nbytes, column.display_name)
    if len(matching) == 1 and (label_word := _LABEL_NAME.search(matching[0].name)):
        return {label_word[0]: matching[0].read_column()}
    return {column.name: column.read_column() for column in matching}


def _infer_axes(array: LazyArray, channels: int | None) -> tuple[bool, bool]:
    """Return whether `array` is a single image and not a batch, and whether its channels come before its height.

    `channels` is the setting data.channels, which decides where either of two axes could be the channels.
    """
    shape = array.shape
    require(
        len(shape) in (3, 4) or (len(shape) == 2 and _is_gray_image_shape(*shape)),
        f"{array.display_name} has the shape {list(shape)}: reshape it to [N, H, W], [N, H, W, C] or [N, C, H, W], "
        "or set data.kind=values if it holds no images.",
    )
    if len(shape) == 2:
        return True, False
    if len(shape) == 3:
        channels_last = shape[2] in (1, 3)
        channels_first = not channels_last and shape[0] in (1, 3)
        return channels_first or channels_last, channels_first

    channels_first, channels_last = shape[1] in _CHANNEL_COUNTS, shape[3] in _CHANNEL_COUNTS
    if channels_first and channels_last and shape[1] != shape[3]:
        if channels:
            channels_first, channels_last = shape[1] == channels, shape[3] == channels
        else:
            channels_first, channels_last = shape[1] != 4, shape[3] != 4
    require(
        channels_first or channels_last,
        f"{array.display_name} has the shape {list(shape)}, with no axis of 1, 3 or 4 channels: reshape it.",
    )
    require(
        channels_first != channels_last or shape[1] == shape[3] == 1,
        f"{array.display_name} has the shape {list(shape)}, whose channels may be first or last: set data.channels, or "
        "save it as images.",
    )
    return False, channels_first


def _is_gray_image_shape(height: int, width: int) -> bool:
    """Return whether a matrix of this shape is likely one gray image, and not a flattened image in each row."""
    is_elongated = max(height, width) > 4 * min(height, width)
    has_flattened_squares = math.isqrt(width) ** 2 == width
    return height == width or not (is_elongated or has_flattened_squares)


def _composite_on_white(image: np.ndarray, display_name: str) -> np.ndarray:
    """Return an RGBA image `[H, W, 4]` as RGB on a white background, and one with fewer channels as it is."""
    if image.shape[2] < 4:
        return image
    require(
        image.dtype == np.uint8, f"{display_name} has four channels, and is no RGBA in bytes: give images, not latents."
    )
    alpha = image[..., 3:] / 255
    return np.round(image[..., :3] * alpha + 255 * (1 - alpha)).astype(np.uint8)
