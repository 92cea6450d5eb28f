"""Reading the binary batches of CIFAR-10 and CIFAR-100. Each row is its label bytes, then 3 × 32 × 32 pixel bytes."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rfdistill.data.containers.arrays import LazyArray, Part
from rfdistill.data.containers.files import DataFile, ReadState
from rfdistill.data.containers.tables import read_lines
from rfdistill.errors import require

_SHAPE = (3, 32, 32)
# By a batch's name: a row's label bytes in their order, each as its column and the file that names its classes.
_COLUMNS = {
    re.compile(r"(data_batch_\d+|test_batch)\.bin"): {"label": "batches.meta.txt"},
    re.compile(r"(train|test)\.bin"): {"superclass": "coarse_label_names.txt", "label": "fine_label_names.txt"},
}
_PICKLED_BATCH = re.compile(r"data_batch_\d+|test_batch|train|test")
_PICKLE_MAGIC = b"\x80"


def is_member(file: DataFile) -> bool:
    """Return whether `file` is named as one of CIFAR's binary batches."""
    return bool(_get_columns(file))


def is_companion(file: DataFile, batch: DataFile) -> bool:
    """Return whether `file` names the classes of `batch`."""
    return file.name.parent == batch.name.parent and file.name.name in _get_columns(batch).values()


def iter_parts(files: Sequence[DataFile], state: ReadState) -> Iterator[Part]:
    """Yield the images and the labels of each binary batch among `files`, with the class names beside it."""
    batches = list(filter(is_member, files))
    if batches and len(_get_columns(batches[0])) > 1:
        state.notes.append("CIFAR-100 has the columns label and superclass, which data.label_column can name.")
    for file in batches:
        require(
            (columns := _get_columns(file)) == _get_columns(batches[0]),
            f"{file.display_name} and {batches[0].display_name} are of two data sets: keep one of them in data.root.",
        )
        rows = _open_rows(file, len(columns) + math.prod(_SHAPE))
        names = {other.name.name: read_lines(other) for other in files if is_companion(other, file)}
        split = "test" if file.name.name.startswith("test") else "train"
        yield Part(file, rows.take("images", slice(len(columns), None), _SHAPE), split)
        for index, (column, name_file) in enumerate(columns.items()):
            labels = replace(rows.take(column, slice(index, index + 1)), class_names=names.get(name_file))
            yield Part(file, labels, split)


def refuse_pickled_batches(files: Sequence[DataFile]) -> None:
    """Raise a UserError if one of `files` is a batch of CIFAR's Python version."""
    for file in files:
        if _PICKLED_BATCH.fullmatch(file.name.name):
            with file.open() as stream:
                is_pickle = stream.read(1) == _PICKLE_MAGIC
            require(
                not is_pickle,
                f"{file.display_name} is from CIFAR's Python version, whose pickles could run code and are not read: "
                "give the binary version, cifar-10-binary.tar.gz or cifar-100-binary.tar.gz. For the original "
                "CIFAR-10, data=cifar10 works too, with data.root at the folder that holds cifar-10-batches-py.",
            )


def _get_columns(file: DataFile) -> dict[str, str]:
    """Return the label columns of the batch `file`, or none if it is no batch."""
    return next((columns for pattern, columns in _COLUMNS.items() if pattern.fullmatch(file.name.name)), {})


def _open_rows(file: DataFile, row_bytes: int) -> LazyArray:
    """Return the bytes of a batch as a matrix, or raise a UserError if it is empty or ends within a row."""
    count, rest = divmod(file.count_bytes(), row_bytes)
    require(
        count and not rest,
        f"{file.display_name} is not a whole CIFAR batch, with rows of {row_bytes:,} bytes: download it again.",
    )
    header = (count, row_bytes), False, np.dtype(np.uint8)
    return LazyArray.from_stream("rows", file.display_name, file.open, lambda _: header, "CIFAR batch")
