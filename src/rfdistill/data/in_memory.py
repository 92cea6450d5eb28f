"""Writing images that a caller holds in memory to .npy files, so that they are read as any other file is."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

from rfdistill.data.space import PixelRange
from rfdistill.errors import require

_CHUNK_IMAGES = 1000


def write_images(images: Any, labels: Any, folder: Path, pixels: Any = None) -> None:
    """Write `images` to images.npy in the new `folder`, and their labels, if there are any, to labels.npy.

    `images` is a tensor, an array, or a Dataset of images or of (image, label), whose labels `labels` overrides.
    Floats that look standardised are mapped back to [0, 1] from `pixels`, the network's pixel range.
    """
    require(
        hasattr(images, "__len__") and hasattr(images, "__getitem__") and len(images),
        f"images is a {type(images).__name__}, or is empty: give a Dataset, a tensor or a path.",
    )
    folder.mkdir(parents=True)
    items = _iter_images_and_labels(images)
    first_item = next(items)
    shape, dtype = first_item[0].shape, first_item[0].dtype
    stored = np.lib.format.open_memmap(folder / "images.npy", mode="w+", dtype=dtype, shape=(len(images), *shape))
    item_labels = []
    for index, (image, label) in enumerate(chain([first_item], items)):
        require(image.shape == shape, f"Image {index} has another shape than the first: resize them all to one.")
        stored[index] = image
        item_labels.append(label)
    if pixels is not None and _looks_standardized(stored[:_CHUNK_IMAGES]):
        pixel_range = PixelRange.parse(pixels)
        for start in range(0, len(stored), _CHUNK_IMAGES):
            chunk = slice(start, start + _CHUNK_IMAGES)
            decoded = pixel_range.decode(torch.from_numpy(stored[chunk]))
            stored[chunk] = (decoded.numpy() + 1) / 2
    stored.flush()
    if labels is not None or item_labels[0] is not None:
        values = _to_numpy(labels) if labels is not None else np.stack([_to_numpy(label) for label in item_labels])
        require(
            len(values) == len(stored), f"There are {len(values)} labels for {len(stored)} images: give one for each."
        )
        np.save(folder / "labels.npy", values)


def _looks_standardized(images: np.ndarray) -> bool:
    """Return whether these are floats with negative values and well beyond [−1, 1], as a Normalize transform gives."""
    return bool(images.dtype.kind == "f" and np.abs(images).max() > 1.2 and images.min() < 0)


def _iter_images_and_labels(dataset: Any) -> Iterator[tuple[np.ndarray, Any]]:
    """Yield each item of a tensor, an array or a Dataset as an image array and its label, or None if it has none."""
    for index in range(len(dataset)):
        item = dataset[index]
        if isinstance(item, dict):  # as Hugging Face's data sets give them
            image_key = next(key for key in ("image", "img", *item) if key in item)
            image, label = item[image_key], item.get("label")
        elif isinstance(item, tuple | list):
            image = item[0]
            label = item[1] if len(item) > 1 else None
        else:
            image, label = item, None
        if isinstance(image, Image.Image):
            image = image.convert("RGB")
        yield _to_numpy(image), label


def _to_numpy(value: Any) -> np.ndarray:
    """Return `value` as an array. Floating-point tensors become float32, since NumPy has no bfloat16."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        return (value.float() if value.is_floating_point() else value).numpy()
    return np.asarray(value)
