"""Images that a caller holds in memory, written as arrays so that they are read as any file is."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

from rfdistill.data.space import PixelRange
from rfdistill.errors import require


def write_images(images: Any, labels: Any, folder: Path, pixels: Any = None) -> None:
    """From a tensor, an array, or a Dataset of images or (image, label). Floats may be in the network's `pixels`."""
    require(
        hasattr(images, "__len__") and hasattr(images, "__getitem__") and len(images),
        f"images is a {type(images).__name__}, or is empty: give a Dataset, a tensor or a path.",
    )
    folder.mkdir(parents=True)
    items = _items(images)
    first = next(items)
    stored = np.lib.format.open_memmap(folder / "images.npy", "w+", first[0].dtype, (len(images), *first[0].shape))
    own = []
    for index, (image, label) in enumerate(chain([first], items)):
        require(
            image.shape == first[0].shape, f"Image {index} has another shape than the first: resize them all to one."
        )
        stored[index] = image
        own.append(label)
    if (
        pixels is not None
        and stored.dtype.kind == "f"
        and np.abs(stored[:1000]).max() > 1.2
        and stored[:1000].min() < 0
    ):
        space = PixelRange.parse(pixels)  # as a transform has normalised them
        for start in range(0, len(stored), 1000):
            stored[start : start + 1000] = (
                space.decode(torch.from_numpy(stored[start : start + 1000])).numpy() + 1
            ) / 2
    stored.flush()
    if labels is not None or own[0] is not None:
        values = _array(labels) if labels is not None else np.stack([_array(label) for label in own])
        require(
            len(values) == len(stored), f"There are {len(values)} labels for {len(stored)} images: give one for each."
        )
        np.save(folder / "labels.npy", values)


def _items(images: Any) -> Iterator[tuple[np.ndarray, Any]]:
    for index in range(len(images)):
        item = images[index]
        if isinstance(item, dict):  # as Hugging Face's data sets give them
            item = next(item[key] for key in ("image", "img", *item) if key in item), item.get("label")
        image, label, *_ = (*item, None) if isinstance(item, tuple | list) else (item, None)
        yield _array(image.convert("RGB") if isinstance(image, Image.Image) else image), label


def _array(value: Any) -> np.ndarray:
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        return (value.float() if value.is_floating_point() else value).numpy()
    return np.asarray(value)
