"""Reading an array as images: which axis is the batch, and which the channels."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from rfdistill.data.containers.arrays import LazyArray
from rfdistill.data.containers.files import ReadState
from rfdistill.data.pictures.pillow import ImageRecord
from rfdistill.errors import require

_CHANNEL_COUNTS = (1, 3, 4)


def is_single_image(array: LazyArray) -> bool:
    """Say whether `array` is one image. A matrix is, unless each of its rows may be a flattened one."""
    if len(array.shape) == 2:
        height, width = array.shape
        is_elongated = max(height, width) > 4 * min(height, width)
        return height == width or not (is_elongated or math.isqrt(width) ** 2 == width)
    return len(array.shape) == 3 and bool({array.shape[0], array.shape[2]} & {1, 3})


def iter_array_records(array: LazyArray, channels: int | None, state: ReadState) -> Iterator[ImageRecord]:
    """Yield a record for each row of `array`. The setting `channels` decides where two axes could be the channels."""
    require(
        array.dtype.kind in "buif", f"{array.display_name} holds no plain numbers: save bytes or floats of one shape."
    )
    require(
        len(array.shape) in (3, 4) and all(array.shape[1:]),
        f"{array.display_name} has the shape {list(array.shape)}: reshape it to [N, H, W], [N, H, W, C] or "
        "[N, C, H, W], or set data.kind=values if it holds no images.",
    )
    is_channels_first = len(array.shape) == 4 and _is_channels_first(array, channels)
    height, width = sorted(array.shape[1:])[-2:]
    state.check_size(height, width, array.display_name)
    kind = array.dtype.name if array.dtype.name in ("uint8", "uint16") else "other"
    for index, row in enumerate(row for chunk in array.iter_chunks() for row in chunk):
        image = row.transpose(1, 2, 0) if is_channels_first else np.atleast_3d(row)
        yield ImageRecord(
            display_name=f"{array.display_name}, row {index}",
            size=(image.shape[0], image.shape[1]),
            kind=kind,
            gray=image.shape[2] == 1,
            values=partial(_composite_on_white, image, array.display_name),
        )


def _is_channels_first(array: LazyArray, channels: int | None) -> bool:
    """Say whether images are `[N, C, H, W]` and not `[N, H, W, C]`, or raise a UserError if that is unclear."""
    _, first, _, last = shape = array.shape
    may_be_first, may_be_last = first in _CHANNEL_COUNTS, last in _CHANNEL_COUNTS
    if may_be_first and may_be_last and first != last:
        may_be_first, may_be_last = (first == channels, last == channels) if channels else (first != 4, last != 4)
    require(
        may_be_first or may_be_last,
        f"{array.display_name} has the shape {list(shape)}, with no axis of 1, 3 or 4 channels: reshape it.",
    )
    require(
        may_be_first != may_be_last or first == last == 1,
        f"{array.display_name} has the shape {list(shape)}, whose channels may be first or last: set data.channels, or "
        "save it as images.",
    )
    return may_be_first


def _composite_on_white(image: np.ndarray, display_name: str) -> np.ndarray:
    """Return an RGBA image `[H, W, 4]` as RGB on a white background, and one with fewer channels as it is."""
    if image.shape[2] < 4:
        return image
    require(
        image.dtype == np.uint8, f"{display_name} has four channels, and is no RGBA in bytes: give images, not latents."
    )
    alpha = image[..., 3:] / 255
    return np.round(image[..., :3] * alpha + 255 * (1 - alpha)).astype(np.uint8)
