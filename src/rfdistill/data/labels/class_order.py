"""Putting a data set's classes in the order of a model's labels."""

import unicodedata
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from rfdistill.data.containers.files import DataFile
from rfdistill.data.images import ImageSet, Splits
from rfdistill.data.labels import tables
from rfdistill.data.labels.columns import is_number
from rfdistill.errors import require


def reorder_classes(splits: Splits, order: list[object] | str) -> Splits:
    """Return `splits` with their labels renumbered so that the classes come in `order`.

    `order` is a list of class names, or the path of a file with one on each line. If the data's classes are numbers
    and `order` has as many words, the classes take those names and keep their labels.
    """
    names = read_class_names(order)
    classes = splits.classes
    require(classes, "data.classes is set, and the images have no labels: see data.labels, or unset it.")
    assert classes is not None

    positions = {_normalize_name(name): index for index, name in enumerate(names)}
    if all(map(is_number, classes)) and len(positions) == len(classes) and not any(map(is_number, names)):
        return replace(splits, classes=names)
    known = {_normalize_name(name) for name in classes}
    problems = [f"{name} stands twice" for name, count in Counter(names).items() if count > 1]
    problems += [f"{name} is no class" for name in names if _normalize_name(name) not in known]
    problems += [f"{name} is missing" for name in classes if _normalize_name(name) not in positions]
    require(not problems, f"data.classes must name each class once, but {', '.join(problems[:4])}: correct it.")
    new_labels = np.array([positions[_normalize_name(name)] for name in classes])  # indexed by the old label

    def renumber_labels(images: ImageSet) -> ImageSet:
        return images if images.labels is None else replace(images, labels=new_labels[images.labels])

    return replace(splits.map(renumber_labels), classes=[classes[index] for index in new_labels.argsort()])


def read_class_names(order: list[object] | str) -> list[str]:
    """Return the names in `data.classes`, which is a list of them or a file with one on each line."""
    if isinstance(order, str):
        path = Path(order).expanduser()
        require(path.is_file(), f"data.classes={order} is no file: give one, or a list as in data.classes=[cat,dog].")
        order = [", ".join(row) for row in next(tables.iter_table_parses(DataFile.on_disk(path)), [])]
    return [unicodedata.normalize("NFC", str(name)) for name in order]


def _normalize_name(name: str) -> str:
    """Return a class name in the spelling in which it is compared: a command line turns 007 into 7, true into True."""
    if is_number(name):
        return str(int(name))
    return name.lower() if name.lower() in ("true", "false") else name
