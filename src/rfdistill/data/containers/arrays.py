"""Arrays that are read a few rows at a time, and the parts of a column that each file holds."""

import io
import math
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any

import numpy as np
import torch
from numpy.lib import format as npy

from rfdistill.data.containers.files import DataFile, report_damage
from rfdistill.data.containers.tables import is_numeral
from rfdistill.errors import UserError, require

LABEL_WORD = re.compile(r"(?<![a-z])(y|labels?|targets?|class(es)?)(?![a-z])", re.IGNORECASE)
_CHUNK_BYTES = 2**24

Header = tuple[tuple[int, ...], bool, np.dtype]  # an array's shape, whether it is in Fortran order, and its dtype


def _read_npy_header(stream: IO[bytes]) -> Header:
    if npy.read_magic(stream) == (1, 0):
        return npy.read_array_header_1_0(stream)
    length = stream.read(4)  # NumPy would read up to 4 GB of header before it refuses that
    return npy.read_array_header_2_0(io.BytesIO(length + stream.read(min(int.from_bytes(length, "little"), 2**16))))


def to_array(value: Any) -> np.ndarray:
    """Return `value` as an array. Floating-point tensors become float32, since NumPy has no bfloat16."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        return (value.float() if value.is_floating_point() else value).numpy()
    return np.asarray(value)


@dataclass(frozen=True)
class LazyArray:
    """An array in a file, whose values are read on demand: `iter_chunks` yields them, a few rows at a time.

    `class_names` may name its numbers. If it `is_encoded`, each row is the bytes of a picture's file.
    """

    name: str
    display_name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    iter_chunks: Callable[[], Iterator[np.ndarray]]
    class_names: list[str] | None = None
    is_encoded: bool = False

    @classmethod
    def from_stream(
        cls,
        name: str,
        display_name: str,
        opener: Callable[[], AbstractContextManager[IO[bytes]]],
        read_header: Callable[[IO[bytes]], Header] = _read_npy_header,
        kind: str = "NumPy array",
        fix: str = "save it again",
    ) -> "LazyArray":
        """Describe the array in the stream that `opener` opens, by reading only its header. One number is one row."""
        with report_damage(display_name, kind, fix), opener() as stream:
            shape, is_fortran, dtype = read_header(stream)
        shape = shape or (1,)

        def iter_chunks() -> Iterator[np.ndarray]:
            require(not dtype.hasobject, f"{display_name} holds pickled objects: save plain numbers or text.")
            row_bytes = math.prod(shape[1:]) * dtype.itemsize
            chunk_rows = max(1, shape[0] if is_fortran else _CHUNK_BYTES // max(1, row_bytes))
            with report_damage(display_name, kind, fix), opener() as stream:
                read_header(stream)
                for start in range(0, shape[0], chunk_rows):
                    count = min(chunk_rows, shape[0] - start)
                    if len(content := stream.read(count * row_bytes)) < count * row_bytes:
                        raise EOFError("it is cut short")
                    yield np.frombuffer(content, dtype).reshape((count, *shape[1:]), order="F" if is_fortran else "C")
                stream.read(1)  # gzip compares its checksum only at the end

        return cls(name, display_name, shape, dtype, iter_chunks)

    @classmethod
    def from_slices(cls, name: str, where: str, shape: tuple[int, ...], read: Callable[[Any], Any]) -> "LazyArray":
        """Describe an array of `shape` in the file `where`, which `read` indexes. One number is one row."""
        display_name = f"{name} in {where}"

        def read_rows(start: int, count: int) -> np.ndarray:
            with report_damage(display_name, "array"):
                return to_array(read(slice(start, start + count))) if shape else to_array(read(()))[None]

        dtype, length = read_rows(0, 0).dtype, shape[0] if shape else 1
        step = max(1, _CHUNK_BYTES // max(1, math.prod(shape[1:]) * dtype.itemsize))
        return cls(
            name, display_name, shape or (1,), dtype, lambda: (read_rows(i, step) for i in range(0, length, step))
        )

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def nbytes(self) -> int:
        """The size of the values when unpacked. A row counts for at least a byte, since even empty ones take time."""
        return math.prod(max(1, side) for side in self.shape) * max(1, self.dtype.itemsize)

    @property
    def is_column(self) -> bool:
        """Whether each row is one value: a number, a name, or a one-hot label."""
        if len(self.shape) == 2 and LABEL_WORD.search(self.name):
            return True
        return len(self.shape) <= 2 and math.prod(self.shape[1:]) == 1 and not self.is_encoded

    def read_all(self) -> np.ndarray:
        return np.concatenate([np.zeros((0, *self.shape[1:]), self.dtype), *self.iter_chunks()])

    def read_column(self) -> list[str]:
        """Return each row's value as text, which is empty where it is missing. A one-hot row gives its 1's index."""
        values = self.read_all().reshape(len(self), math.prod(self.shape[1:]))
        if values.shape[1] > 1:
            is_one_hot = ((values == 0) | (values == 1)).all() and (values.sum(1) == 1).all()
            require(
                is_one_hot, f"{self.display_name} has several labels for an image: give one, or set data.labels=none."
            )
            values = values.argmax(1)
        if values.dtype.hasobject:
            return ["" if value is None else str(value) for value in values.ravel()]
        distinct, positions = np.unique(values.ravel(), return_inverse=True)  # so that equal rows share one string
        texts = np.char.decode(distinct, errors="replace") if distinct.dtype.kind == "S" else distinct.astype(str)
        return texts.astype(object)[positions].tolist()

    def require_numbers(self) -> None:
        """Raise a UserError unless the values are numbers. It shows the first that is none."""
        if self.dtype.kind in "buif":
            return
        first_rows = [] if self.is_encoded else next(self.iter_chunks(), np.zeros(0)).tolist()
        cells = (f", but {cell!r:.40} in row {row}" for row, cell in enumerate(first_rows, 1) if not is_numeral(cell))
        raise UserError(f"{self.name} holds no numbers{next(cells, '')}: correct that, or save a text's embedding.")

    def as_row(self) -> "LazyArray":
        """Return the array as the only row of another."""
        return replace(self, shape=(1, *self.shape), iter_chunks=lambda: iter([self.read_all()[None]]))

    def take(self, name: str, columns: slice, row_shape: tuple[int, ...] = ()) -> "LazyArray":
        """Return these `columns` of a matrix as the array `name`, whose rows have `row_shape`."""

        def iter_chunks() -> Iterator[np.ndarray]:
            return (chunk[:, columns].reshape(-1, *row_shape) for chunk in self.iter_chunks())

        return replace(self, name=name, shape=(len(self), *row_shape), iter_chunks=iter_chunks)


@dataclass(frozen=True, eq=False, slots=True)
class Part:
    """The rows of a column that one `file` holds for one `split` and one `episode`, where those are known.

    They are an `array`, or else the file is a picture, which is one row.
    """

    file: DataFile
    array: LazyArray | None = None
    split: str | None = None
    episode: str | None = None

    def __len__(self) -> int:
        return 1 if self.array is None else len(self.array)

    @property
    def values(self) -> LazyArray:
        """The array of a part that is no picture file."""
        assert self.array is not None
        return self.array

    @property
    def is_encoded(self) -> bool:
        """Whether the rows are pictures as their files store them."""
        return self.array is None or self.array.is_encoded


def open_npy(file: DataFile) -> LazyArray:
    """Return the array in a .npy file, of which only the header is read."""
    return LazyArray.from_stream(file.name.stem, file.display_name, file.open)


def open_npz(file: DataFile) -> list[LazyArray]:
    """Return the arrays in a .npz file. Each opens it anew, so that thousands of files need not stay open."""

    @contextmanager
    def open_member(member: str) -> Iterator[IO[bytes]]:
        with file.open() as stream, zipfile.ZipFile(stream) as archive:
            yield archive.open(member)

    with report_damage(file.display_name, "NumPy array"), file.open() as stream:
        members = {member.removesuffix(".npy"): member for member in zipfile.ZipFile(stream).namelist()}
    return [
        LazyArray.from_stream(name, f"{name} in {file.display_name}", partial(open_member, member))
        for name, member in members.items()
    ]
