"""Bringing images to the size and the channels that are asked for, in one way whatever their source."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from rfdistill.data.images import ImageSet, Shape, Splits
from rfdistill.errors import require
from rfdistill.runtime import ranks
from rfdistill.settings.data import DataSettings
from rfdistill.storage.cache import Cache


def resize_and_crop(pixels: np.ndarray, shape: Shape) -> np.ndarray:
    """Return an image `[H, W, 1 | 3]` as `[C, H, W]` of `shape`: resized to cover it, centre-cropped, gray or RGB."""
    channels, height, width = shape
    if pixels.shape == (height, width, channels):
        return pixels.transpose(2, 0, 1)
    image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else np.ascontiguousarray(pixels))
    if image.size != (width, height):
        image = ImageOps.fit(image, (width, height), Image.Resampling.LANCZOS)
    if channels == 1:
        return np.asarray(image.convert("L"))[None]
    return np.asarray(image.convert("RGB")).transpose(2, 0, 1)


def describe_resizing(resized: int, has_colour: bool, shape: Shape) -> list[str]:
    """Return notes on what `resize_and_crop` changes, where `resized` images have another size than `shape`."""
    channels, height, width = shape
    notes = []
    if resized:
        notes.append(f"{resized} images are resized and centre-cropped to {height} × {width}.")
    if channels == 1 and has_colour:
        notes.append("Colour images are converted to gray, since one channel is asked for.")
    return notes


def resize_splits(splits: Splits, settings: DataSettings, cache: Cache) -> Splits:
    """Return `splits` with the image size and channels in `settings`. Changed images are kept in the cache."""
    if not splits.train.holds_images:
        return splits
    channels, *size = splits.train.shape
    new_size = settings.image_size or size
    shape = (settings.channels or channels, new_size[0], new_size[-1])
    if shape == splits.train.shape:
        return splits
    count = sum(splits.sizes.values())
    require(
        count * math.prod(shape) <= settings.max_bytes,
        f"At {shape[1]} × {shape[2]}, the data takes more than {settings.max_bytes:,} bytes: lower data.image_size.",
    )
    pixels = _resize_into_cache(splits.train.pixels, shape, cache)  # all splits are rows of this one array
    notes = describe_resizing(0 if list(shape[1:]) == size else count, channels == 3, shape)
    if shape[0] > channels:
        notes.append("Gray images are converted to RGB, since three channels are asked for.")
    return replace(splits.map(lambda images: replace(images, pixels=pixels)), notes=[*splits.notes, *notes])


def _resize_into_cache(pixels: np.ndarray, shape: Shape, cache: Cache) -> np.ndarray:
    """Return the images `[N, C, H, W]` with `shape`, mapped read-only into memory from a file in the cache."""

    def write_images(folder: Path) -> None:
        with (folder / "pixels.bin").open("wb") as file:
            for image in pixels:
                file.write(resize_and_crop(image.transpose(1, 2, 0), shape).tobytes())

    key = {"images": ImageSet.from_arrays(pixels, labels=None).digest, "shape": shape}
    entry = ranks.run_on_rank_zero(partial(cache.get_or_build, "resized", key, write_images))
    return np.memmap(entry / "pixels.bin", np.uint8, "r", shape=(len(pixels), *shape))
