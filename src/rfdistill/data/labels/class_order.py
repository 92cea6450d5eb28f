"""Putting a data set's classes in the order of a model's labels."""

import unicodedata
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from rfdistill.data.containers.tree import file_on_disk
from rfdistill.data.images import ImageSet, Splits
from rfdistill.data.labels import tables
from rfdistill.data.labels.columns import is_number
from rfdistill.errors import require


def reorder_classes(splits: Splits, given: list[object] | str) -> Splits:
    """`given` has the names in order, or is a file with one on each line. Classes that are numbers can be named so."""
    if isinstance(given, str):
        path = Path(given).expanduser()
        require(path.is_file(), f"data.classes={given} is no file: give one, or a list as in data.classes=[cat,dog].")
        given = [", ".join(row) for row in next(tables.iter_table_parses(file_on_disk(path, path.parent)))]
    names, own = [unicodedata.normalize("NFC", str(name)) for name in given], splits.classes
    require(own, "data.classes is set, and the images have no labels: see data.labels, or unset it.")
    assert own is not None

    def key(name: str) -> str:
        """A command line makes 7 of 007, and True of true."""
        return str(int(name)) if is_number(name) else name.lower() if name.lower() in ("true", "false") else name

    places = {key(name): index for index, name in enumerate(names)}
    if all(map(is_number, own)) and len(places) == len(own) and not any(map(is_number, names)):
        return replace(splits, classes=names)
    faults = [
        *(f"{name} stands twice" for name, count in Counter(names).items() if count > 1),
        *(f"{name} is no class" for name in names if key(name) not in set(map(key, own))),
        *(f"{name} is missing" for name in own if key(name) not in places),
    ]
    require(not faults, f"data.classes must name each class once, but {', '.join(faults[:4])}: correct it.")
    new = np.array([places[key(name)] for name in own])

    def relabelled(images: ImageSet) -> ImageSet:
        return images if images.labels is None else replace(images, labels=new[images.labels])

    return replace(splits.map(relabelled), classes=[own[index] for index in new.argsort()])
