"""Writes one set of 60 labelled random images in the folder layouts that users have."""

import numpy as np
from PIL import Image

COUNT = 60
PIXELS = np.random.default_rng(0).integers(0, 256, (COUNT, 8, 12), np.uint8)
COLOUR = np.random.default_rng(1).integers(0, 256, (COUNT, 8, 12, 3), np.uint8)
LABELS = np.arange(COUNT) % 3
CLASS_NAMES = ["ant", "bee", "crème"]
ROWS = list(enumerate(LABELS.tolist()))
SPLIT_ROWS = {"train": slice(0, 42), "validation": slice(42, 51), "test": slice(51, 60)}


def write_tree(root, path_of, pixels=PIXELS, **options):
    """Save each test image at `root / path_of(index, label)`, and return `root`. `options` go to Pillow."""
    for index, label in ROWS:
        (path := root / path_of(index, label)).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels[index]).save(path, **options)
    return root


def write_class_folders(root, pixels=PIXELS, suffix="png", **options):
    return write_tree(root, lambda i, y: f"{y}/{i:04}.{suffix}", pixels, **options)


def write_flat_folder(root):
    return write_tree(root, lambda i, y: f"{i:04}.png")


def split_name_of(index, names=("train", "val", "test")):
    """Return which of the `names` of train, validation and test the image `index` belongs to."""
    return names[(index >= 42) + (index >= 51)]


def write_split_folders(root, names=("train", "val", "test"), inner=""):
    """Save the test images as SPLIT/CLASS/INDEX.png. `inner` adds a level below SPLIT, with {} for its name."""
    return write_tree(
        root, lambda i, y: f"{split_name_of(i, names)}/{inner.format(split_name_of(i, names))}{y}/{i:04}.png"
    )


def format_table(line, header="", rows=ROWS):
    """Return the text of a label table: `header`, then the template `line` filled in for each (index, label)."""
    return header + "".join(line.format(i=i, y=y, name=CLASS_NAMES[y], odd=i % 2) for i, y in rows)


LABELS_CSV = format_table("{i:04}.png,{y}\n", "file_name,label\n")
