"""Storing what a user saved for the samples, or for a condition, in the cache as an array that a network can take."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfdistill.data.containers.arrays import LazyArray, Part
from rfdistill.data.containers.files import ReadState
from rfdistill.data.images import format_shape
from rfdistill.data.pictures.decoding import Decoder
from rfdistill.data.selection import Selection
from rfdistill.data.stored_rows import StoredRows, write_rows
from rfdistill.errors import require
from rfdistill.settings.data import DataSettings
from rfdistill.storage.cache import Cache

_MIN_SIDE = 8  # of an array of floats that is taken for an image


@dataclass(frozen=True)
class _Converter:
    """Stores the numbers `values` as rows of `row_shape` and `dtype`, as a `Decoder` stores images."""

    values: LazyArray
    dtype: np.dtype
    row_shape: tuple[int, ...]
    cache: Cache

    @property
    def nbytes(self) -> int:
        return math.prod(self.values.shape) * self.dtype.itemsize

    def decode(self) -> StoredRows:
        """Store the rows under their content. Reading them for that finds any fault before the cache is touched."""
        shape, hasher = (len(self.values), *self.row_shape), hashlib.sha256()
        for chunk in self._iter_chunks():
            hasher.update(chunk.data)
        key = {"rows": hasher.hexdigest(), "form": f"{self.dtype}{shape}"}
        rows = (row for chunk in self._iter_chunks() for row in chunk)
        return StoredRows(self.cache.get_or_build("arrays", key, lambda to: write_rows(to, rows)), shape, self.dtype)

    def _iter_chunks(self) -> Iterator[np.ndarray]:
        return (np.ascontiguousarray(chunk, self.dtype) for chunk in self.values.iter_chunks())


def store_selection(
    selection: Selection, settings: DataSettings, cache: Cache
) -> tuple[StoredRows, dict[str, StoredRows]]:
    """Store the samples and their conditions in the cache, unless together they exceed the size limit."""
    unpacked, stored = ReadState.from_settings(settings), ReadState.from_settings(settings)
    samples = _prepare_samples(selection, settings, cache, unpacked)
    conditions = {
        name: prepare_condition(name, parts, settings, cache, unpacked) for name, parts in selection.conditions.items()
    }
    for name, column in [(selection.name, samples), *conditions.items()]:
        stored.count_bytes(column.nbytes, f"With {name}, the data")
        if conditions and isinstance(column, Decoder):
            require(max(column.survey.pages) == 1, f"Some pictures of {name} have several frames: keep one each.")
    return samples.decode(), {name: column.decode() for name, column in conditions.items()}


def _prepare_samples(
    selection: Selection, settings: DataSettings, cache: Cache, state: ReadState
) -> Decoder | _Converter:
    """Return what stores the samples as 8-bit images or as float32, whichever the settings or their form say."""
    name, parts = selection.name, selection.samples
    if selection.kind == "images" or any(part.is_encoded for part in parts):
        require(settings.kind != "values", f"{name} holds image files: unset data.kind.")
        return Decoder(parts, settings, cache)
    values = join_numbers(name, parts, state)
    if (settings.kind or infer_kind(name, values)) == "images":
        return Decoder(parts, settings, cache)
    for key in ("image_size", "channels", "bits", "range"):
        require(getattr(settings, key) is None, f"data.{key} has no effect on {name}, which holds no images: unset it.")
    require(not settings.flips, f"data.flips has no effect on {name}, which holds no images: set data.flips=false.")
    return _Converter(values, np.dtype(np.float32), values.shape[1:] or (1,), cache)


def prepare_condition(
    name: str, parts: Sequence[Part], settings: DataSettings, cache: Cache, state: ReadState
) -> Decoder | _Converter:
    """Return what stores a condition: as uint8 `[N, C, H, W]` if it is pictures, else as floats, int64 or Booleans."""
    if any(part.is_encoded for part in parts) or _holds_image_bytes(values := join_numbers(name, parts, state)):
        as_saved = replace(settings, image_size=None, channels=None, bits=None, range=None)
        return Decoder(parts, as_saved, cache, largest_guessed_side=math.inf)  # the network decides on their size
    dtype = values.dtype
    if dtype not in (np.bool_, np.float16):
        is_mask = dtype == np.uint8 and len(values.shape) > 2  # bytes of 0 and 1 in the shape of an image
        dtype = np.dtype(np.float32 if dtype.kind == "f" or is_mask else np.int64)
    return _Converter(values, dtype, values.shape[1:], cache)


def join_numbers(name: str, parts: Sequence[Part], state: ReadState) -> LazyArray:
    """Return the rows of all `parts` as one array of finite numbers, which messages call `name`."""
    arrays = [part.values for part in parts]
    shapes = {array.shape[1:] for array in arrays}
    require(
        len(shapes) == 1,
        f"The rows of {name} have several shapes ({', '.join(sorted(map(format_shape, shapes))[:3])}): pad them.",
    )
    for array in arrays:
        state.count_bytes(array.nbytes, array.display_name)
        require(math.prod(array.shape), f"{array.display_name} is empty: fill it, or leave it out.")
        array.require_numbers()

    def iter_chunks() -> Iterator[np.ndarray]:
        for chunk in (chunk for array in arrays for chunk in array.iter_chunks()):
            is_finite = chunk.dtype.kind != "f" or np.isfinite(chunk).all()
            require(is_finite, f"{name} holds NaN or infinite values: remove them.")
            yield chunk

    dtype = np.result_type(*{array.dtype for array in arrays})
    return LazyArray(name, name, (sum(map(len, arrays)), *shapes.pop()), dtype, iter_chunks)


def infer_kind(name: str, values: LazyArray) -> str:
    """Return "images" or "values" for the samples `name`, or raise `UserError` if they may be either."""
    if _holds_image_bytes(values):
        return "images"
    shape = values.shape[1:]
    require(
        not (len(shape) == 2 and shape[0] == shape[1] >= _MIN_SIDE),
        f"{name} has rows of {format_shape(shape)}, which may be gray images or sequences: set data.kind=images or "
        "data.kind=values.",
    )
    is_picture = len(shape) == 3 and any(c in (1, 3) and min(sides) >= _MIN_SIDE for c, *sides in (shape, shape[::-1]))
    return "images" if is_picture else "values"


def _holds_image_bytes(values: LazyArray) -> bool:
    """Say whether `values` are 8-bit images: bytes with two or three axes to a row, and not only 0 and 1."""
    return values.dtype == np.uint8 and len(values.shape) in (3, 4) and any(c.max() > 1 for c in values.iter_chunks())
