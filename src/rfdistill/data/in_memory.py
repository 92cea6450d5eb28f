"""Writing examples that a caller holds in memory to .npy files, so that they are read as any other file is."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

from rfdistill.data.containers.arrays import LazyArray, to_array
from rfdistill.data.containers.files import ReadState
from rfdistill.data.labels.groups import is_group_name
from rfdistill.data.space import PixelRange
from rfdistill.data.storing import infer_kind
from rfdistill.errors import require
from rfdistill.settings.data import DataSettings

_CHUNK_IMAGES = 1000
_SAMPLE_KEYS = ("image", "img", "sample", "x")


def unpack_item(item: Any, arguments: Collection[str] | None = None) -> tuple[Any, Any]:
    """Return the sample of a data set's item or batch, and its label, its dictionary of conditions, or None.

    In a dictionary, as Hugging Face's data sets give them, the conditions are the keys in `arguments`. By default,
    they are all that are neither the sample nor a lone label.
    """
    if isinstance(item, tuple | list):
        return item[0], item[1] if len(item) > 1 else None
    if not isinstance(item, Mapping):
        return item, None
    sample_key = next(
        key for key in (*_SAMPLE_KEYS, *(key for key in item if key not in (arguments or ())), *item) if key in item
    )
    others = {key: item[key] for key in item if key != sample_key and (arguments is None or key in arguments)}
    return item[sample_key], others if set(others) - {"label"} else item.get("label")


def write_examples(
    examples: Any, labels: Any, folder: Path, arguments: Sequence[str] | None, settings: Mapping[str, Any]
) -> dict[str, Any]:
    """Write a tensor, an array or a Dataset into the new `folder`, and return the `data` settings that read it.

    `arguments` are those of the network after the sample and the time, if known. `labels` overrides the items' own.
    `settings` may have the `kind` of the samples, the items' key of `groups`, `max_bytes`, and the network's `pixels`.
    """
    require(
        hasattr(examples, "__len__") and hasattr(examples, "__getitem__") and len(examples),
        f"images is a {type(examples).__name__}, or is empty: give a Dataset, a tensor or a path.",
    )
    folder.mkdir(parents=True)
    state = ReadState(max_pixels=0, max_bytes=int(settings.get("max_bytes") or DataSettings.max_bytes))
    stored: dict[str, np.memmap] = {}
    item_labels = []
    groups: dict[str, list[Any]] = {}
    for index in range(len(examples)):
        item = _take_groups(examples[index], groups, arguments or (), settings.get("groups"))
        sample, condition = unpack_item(item, arguments)
        if _is_tensor_condition(condition):
            require(arguments, "The items have a condition, and the network has no argument for it: give a dictionary.")
            condition = {next(iter(arguments or ())): condition}
        given = (
            {f"given_{name}_rows": rows for name, rows in condition.items()} if isinstance(condition, Mapping) else {}
        )
        item_labels.append(None if given else condition)
        require(not stored or {"images", *given} == set(stored), f"Item {index} has other conditions than the first.")
        for name, value in {"images": sample, **given}.items():
            row = to_array(value.convert("RGB") if isinstance(value, Image.Image) else value)
            if name not in stored:
                require(
                    row.dtype.kind in "buif",
                    f"Item {index} holds {row.dtype} and no numbers: for text, give its embedding.",
                )
                state.count_bytes(len(examples) * row.nbytes, "The data")
                stored[name] = np.lib.format.open_memmap(
                    folder / f"{name}.npy", "w+", row.dtype, (len(examples), *row.shape)
                )
            require(
                row.shape == stored[name].shape[1:],
                f"Image {index} has another shape than the first: resize them all to one.",
            )
            stored[name][index] = row
    images, conditions = (
        stored["images"],
        {name[len("given_") : -len("_rows")]: name for name in stored if name != "images"},
    )
    unread = LazyArray.from_slices("images", "The data", images.shape, images.__getitem__)
    kind = settings.get("kind") or (infer_kind("The data", unread) if conditions or _is_no_picture(images) else None)
    if kind != "values" and settings.get("pixels") is not None and _looks_standardized(images[:_CHUNK_IMAGES]):
        _undo_standardization(images, PixelRange.parse(settings["pixels"]))
    for array in stored.values():
        array.flush()
    if labels is not None or item_labels[0] is not None:
        values = to_array(labels) if labels is not None else np.stack([to_array(label) for label in item_labels])
        require(
            len(values) == len(images), f"There are {len(values)} labels for {len(images)} images: give one for each."
        )
        np.save(folder / "labels.npy", values)
    for name, column in groups.items():
        np.save(folder / f"{name}.npy", np.array(column))
    named = {"samples": "images", "conditions": conditions or None, "kind": kind} if kind else {}
    return {"root": str(folder), **named}


def _take_groups(item: Any, groups: dict[str, list[Any]], arguments: Collection[str], requested: str | None) -> Any:
    """Append what the dictionaries in `item` say of its episode to `groups`, and return the item without that."""
    if isinstance(item, tuple | list) and item and isinstance(item[-1], Mapping):
        return *item[:-1], _take_groups(item[-1], groups, arguments, requested) or None
    if not isinstance(item, Mapping):
        return item
    names = [key for key in item if is_group_name(str(key), requested) and to_array(item[key]).size == 1]
    for name in names:
        groups.setdefault(name, []).append(to_array(item[name]).item())
    return {key: item[key] for key in item if key not in names or key in arguments}


def _is_tensor_condition(condition: Any) -> bool:
    """Say whether what an item has beside its sample is one tensor that is no label, as a number or a one-hot row."""
    if condition is None or isinstance(condition, Mapping | str):
        return False
    values = to_array(condition)
    is_one_hot = values.ndim == 1 and np.isin(values, (0, 1)).all() and values.sum() == 1
    return values.size > 1 and not is_one_hot


def _is_no_picture(samples: np.ndarray) -> bool:
    """Say whether numbers other than bytes plainly are no images: vectors, or sequences with few channels."""
    shape = samples.shape[1:]
    is_sequence = len(shape) == 2 and shape[0] != shape[1] and min(shape) < 8
    return samples.dtype != np.uint8 and (len(shape) < 2 or is_sequence)


def _undo_standardization(images: np.ndarray, pixels: PixelRange) -> None:
    """Map `images` in place from the network's range `pixels` back to [0, 1]."""
    for start in range(0, len(images), _CHUNK_IMAGES):
        chunk = slice(start, start + _CHUNK_IMAGES)
        images[chunk] = (pixels.decode(torch.from_numpy(images[chunk])).numpy() + 1) / 2


def _looks_standardized(images: np.ndarray) -> bool:
    """Return whether these are floats with negative values and well beyond [−1, 1], as a Normalize transform gives."""
    return bool(images.dtype.kind == "f" and np.abs(images).max() > 1.2 and images.min() < 0)
