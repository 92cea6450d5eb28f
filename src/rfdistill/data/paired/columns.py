"""Turning what a user saved for the samples or for one condition into an array that a network can take."""

import hashlib
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rfdistill.data.containers import arrays
from rfdistill.data.containers.arrays import LazyArray
from rfdistill.data.containers.named import Values
from rfdistill.data.containers.records import ReadState
from rfdistill.data.containers.tree import file_on_disk
from rfdistill.data.folder.decoding import Decoder, new_read_state
from rfdistill.data.images import format_shape
from rfdistill.errors import UserError, require
from rfdistill.settings.data import DataSettings
from rfdistill.storage.cache import Cache

_NUMBER = re.compile(r"[+−-]?\d*[.,]?\d+([eE][+-]?\d+)?")
_MIN_SIDE = 8  # of an array of floats that is taken for an image


class _ConditionDecoder(Decoder):
    """An image decoder that keeps any size, since a network that takes the images as a condition decides that."""

    largest_guessed_side = math.inf


@dataclass(frozen=True)
class Column:
    """An array in the cache, with a row for each example. `depth` says what images were decoded from."""

    path: Path
    image_shape: tuple[int, ...] | None = None
    depth: str = "floats"
    notes: tuple[str, ...] = ()

    def open(self) -> np.ndarray:
        """Return the array, mapped read-only into memory."""
        if self.image_shape is None:
            return np.load(self.path, mmap_mode="r")
        return np.memmap(self.path, np.uint8, "r").reshape(-1, *self.image_shape)


def join_parts(name: str, parts: list[Values], state: ReadState) -> Values:
    """Return all rows of the array `name`: as files if they are pictures, and otherwise as one array of numbers."""
    pieces = [part for part in parts if isinstance(part, LazyArray)]
    if not pieces:
        files = [file for part in parts if isinstance(part, list) for file in part]
        if any(file.suffix != ".npy" for file in files):
            return files
        pieces = [as_row(arrays.open_array(file)) for file in files]
    shapes = {piece.shape[1:] for piece in pieces}
    require(
        len(shapes) == 1,
        f"The rows of {name} have several shapes ({', '.join(sorted(map(format_shape, shapes))[:3])}): pad them.",
    )
    for piece in pieces:
        state.count_bytes(piece.nbytes, piece.display_name)
        require(math.prod(piece.shape), f"{piece.display_name} is empty: fill it, or leave it out.")
        if piece.dtype.kind not in "buif":
            raise UserError(
                f"{name} holds no numbers{_point_to_text(piece)}: correct that, or save a text's embedding."
            )

    def iter_chunks() -> Iterator[np.ndarray]:
        for chunk in (chunk for piece in pieces for chunk in piece.iter_chunks()):
            require(
                chunk.dtype.kind != "f" or np.isfinite(chunk).all(),
                f"{name} holds NaN or infinite values: remove them.",
            )
            yield chunk

    dtype = np.result_type(*{piece.dtype for piece in pieces})
    return LazyArray(name, name, (sum(map(len, pieces)), *shapes.pop()), dtype, iter_chunks)


def as_row(array: LazyArray) -> LazyArray:
    """Return `array` as the only row of another."""
    return replace(array, shape=(1, *array.shape), iter_chunks=lambda: iter([array.read_all()[None]]))


def _point_to_text(array: LazyArray) -> str:
    """Return a phrase with the first of an array's first values that is no number, and its row."""
    values = enumerate(next(array.iter_chunks()).tolist(), start=1)
    return next((f", but {value!r:.40} in row {row}" for row, value in values if not _NUMBER.fullmatch(str(value))), "")


def store_columns(
    name: str, samples: Values, conditions: dict[str, Values], settings: DataSettings, cache: Cache
) -> tuple[Column, dict[str, Column]]:
    """Store the samples `name` and their `conditions` in the cache, unless together they exceed the size limit."""
    state = new_read_state(settings)
    are_images = (settings.kind or infer_kind(name, samples)) == "images"
    for argument, values in [(None, samples), *conditions.items()]:
        if not isinstance(values, LazyArray):
            decoder = (
                _ConditionDecoder(values, _as_saved(settings), cache) if argument else Decoder(values, settings, cache)
            )
            size = decoder.nbytes
        elif argument:
            size = math.prod(values.shape) * _choose_condition_dtype(values).itemsize
        else:
            size = math.prod(values.shape) * (1 if are_images else np.dtype(np.float32).itemsize)
        state.count_bytes(size, f"With {argument or name}, the data")
    stored = _store_samples(name, samples, settings, cache)
    return stored, {argument: store_condition(values, settings, cache) for argument, values in conditions.items()}


def _store_samples(name: str, values: Values, settings: DataSettings, cache: Cache) -> Column:
    """Return the samples as 8-bit images or as float32 values, whichever the settings or their form say they are."""
    if (settings.kind or infer_kind(name, values)) == "images":
        return _decode(values, Decoder, settings, cache)
    if not isinstance(values, LazyArray):
        raise UserError(f"{name} holds image files: unset data.kind.")
    for key in ("image_size", "channels", "bits", "range"):
        require(getattr(settings, key) is None, f"data.{key} has no effect on {name}, which holds no images: unset it.")
    require(not settings.flips, f"data.flips has no effect on {name}, which holds no images: set data.flips=false.")
    return _store(values, np.dtype(np.float32), values.shape[1:] or (1,), cache)


def infer_kind(name: str, values: Values) -> str:
    """Return "images" or "values" for the samples `name`, or raise `UserError` if they may be either."""
    if not isinstance(values, LazyArray) or _holds_image_bytes(values):
        return "images"
    shape = values.shape[1:]
    require(
        not (len(shape) == 2 and shape[0] == shape[1] >= _MIN_SIDE),
        f"{name} has rows of {format_shape(shape)}, which may be gray images or sequences: set data.kind=images or "
        "data.kind=values.",
    )
    is_picture = len(shape) == 3 and any(c in (1, 3) and min(sides) >= _MIN_SIDE for c, *sides in (shape, shape[::-1]))
    return "images" if is_picture else "values"


def store_condition(values: Values, settings: DataSettings, cache: Cache) -> Column:
    """Return a condition as uint8 `[N, C, H, W]` if it is pictures, and otherwise as floats, int64 or Booleans."""
    if isinstance(values, LazyArray) and not _holds_image_bytes(values):
        return _store(values, _choose_condition_dtype(values), values.shape[1:], cache)
    return _decode(values, _ConditionDecoder, _as_saved(settings), cache)


def _choose_condition_dtype(values: LazyArray) -> np.dtype:
    """Return the type in which an array of conditions is stored."""
    if values.dtype == np.bool_ or values.dtype == np.float16 or _holds_image_bytes(values):
        return values.dtype
    is_mask = values.dtype == np.uint8 and len(values.shape) > 2  # bytes of 0 and 1 in the shape of an image
    return np.dtype(np.float32 if values.dtype.kind == "f" or is_mask else np.int64)


def _as_saved(settings: DataSettings) -> DataSettings:
    """Return `settings` without those that change the samples' pictures, and not those of a condition."""
    return replace(settings, image_size=None, channels=None, bits=None, range=None)


def _holds_image_bytes(values: LazyArray) -> bool:
    """Say whether `values` are 8-bit images: bytes with two or three axes to a row, and not only 0 and 1."""
    return values.dtype == np.uint8 and len(values.shape) in (3, 4) and any(c.max() > 1 for c in values.iter_chunks())


def _store(values: LazyArray, dtype: np.dtype, row_shape: tuple[int, ...], cache: Cache) -> Column:
    """Save `values` in the cache under their content, in `dtype` and a few rows at a time."""
    shape, hasher = (len(values), *row_shape), hashlib.sha256()
    for chunk in values.iter_chunks():
        hasher.update(np.ascontiguousarray(chunk, dtype).data)

    def write(folder: Path) -> None:
        with (folder / "rows.npy").open("wb") as file:
            np.lib.format.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": shape})
            for chunk in values.iter_chunks():
                file.write(np.ascontiguousarray(chunk, dtype).data)

    key = {"content": hasher.hexdigest(), "form": f"{dtype}{shape}"}
    return Column(cache.get_or_build("arrays", key, write) / "rows.npy")


def _decode(values: Values, decoder_class: type[Decoder], settings: DataSettings, cache: Cache) -> Column:
    """Decode pictures, or an array of them, as the images of any data set are."""
    files = values
    if isinstance(files, LazyArray):
        path = _store(
            files, files.dtype, (*files.shape[1:], 1) if len(files.shape) == 3 else files.shape[1:], cache
        ).path
        files = [replace(file_on_disk(path, path.parent), display_name="The array of images")]
    decoded = decoder_class(files, settings, cache).decode()
    require(decoded.count == len(values), f"{files[0].display_name} and its like have several frames: keep one each.")
    return Column(decoded.folder / "pixels.bin", decoded.shape, decoded.depth, tuple(decoded.notes))
