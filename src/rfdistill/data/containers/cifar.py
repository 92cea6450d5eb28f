"""Reading the binary batches of CIFAR-10 and CIFAR-100. Each row is its label bytes, then 3 × 32 × 32 pixel bytes."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from rfdistill.data.containers.records import DataFile, ImageRecord, ReadState
from rfdistill.data.containers.tables import decode_text
from rfdistill.errors import require

_SHAPE = (3, 32, 32)
_CHUNK_ROWS = 1000
_CIFAR10_BATCH = re.compile(r"(data_batch_\d+|test_batch)\.bin")
_CIFAR100_BATCH = re.compile(r"(train|test)\.bin")
# A row's label bytes in their order, each as its column and the file that names its classes.
_CIFAR10_COLUMNS = {"label": "batches.meta.txt"}
_CIFAR100_COLUMNS = {"superclass": "coarse_label_names.txt", "label": "fine_label_names.txt"}
_PICKLED_BATCH = re.compile(r"data_batch_\d+|test_batch|train|test")
_PICKLE_MAGIC = b"\x80"


def is_member(file: DataFile) -> bool:
    """Return whether `file` is named as one of CIFAR's binary batches."""
    return bool(_get_columns(file))


def is_companion(file: DataFile, batch: DataFile) -> bool:
    """Return whether `file` names the classes of `batch`."""
    return file.name.parent == batch.name.parent and file.name.name in _get_columns(batch).values()


def read_records(file: DataFile, files: Sequence[DataFile], state: ReadState) -> Iterator[ImageRecord]:
    """Yield a record for each image in a binary batch, and take the classes' names from among `files`."""
    columns = _get_columns(file)
    for other in filter(is_member, files):
        require(
            _get_columns(other) == columns,
            f"{file.display_name} and {other.display_name} are of two data sets: keep one of them in data.root.",
        )
    name_files = {other.name.name: other for other in files if is_companion(other, file)}
    class_names = {column: _read_names(name_files[name]) for column, name in columns.items() if name in name_files}
    state.class_names |= class_names
    if len(columns) > 1:
        state.notes.append("CIFAR-100 files have the columns label and superclass, which data.label_column can name")

    split = "test" if file.name.name.startswith("test") else "train"
    for index, row in enumerate(_iter_rows(file, len(columns) + math.prod(_SHAPE), state)):
        labels = dict(zip(columns, row[: len(columns)].tolist(), strict=True))
        for column, names in class_names.items():
            require(
                labels[column] < len(names),
                f"{file.display_name} has the {column} {labels[column]}, and {columns[column]} names only "
                f"{len(names)} classes: download them again.",
            )
        yield ImageRecord(
            display_name=f"{file.display_name}, row {index}",
            size=_SHAPE[1:],
            kind="uint8",
            gray=False,
            values=row[len(columns) :].reshape(_SHAPE).transpose(1, 2, 0).copy,
            columns={column: str(label) for column, label in labels.items()},
            split=split,
        )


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
    if _CIFAR10_BATCH.fullmatch(file.name.name):
        return _CIFAR10_COLUMNS
    return _CIFAR100_COLUMNS if _CIFAR100_BATCH.fullmatch(file.name.name) else {}


def _read_names(file: DataFile) -> list[str]:
    """Return the class name on each line of `file` that is not blank."""
    with file.open() as stream:
        lines = decode_text(stream.read(), file.display_name).splitlines()
    return [line.strip() for line in lines if line.strip()]


def _iter_rows(file: DataFile, row_bytes: int, state: ReadState) -> Iterator[np.ndarray]:
    """Yield each row of `file` as uint8, and raise a UserError if it is empty or ends within a row."""
    problem = f"{file.display_name} is not a whole CIFAR batch, with rows of {row_bytes:,} bytes: download it again."
    with file.open() as stream:
        chunk = stream.read(_CHUNK_ROWS * row_bytes)
        require(chunk, problem)
        while chunk:
            require(len(chunk) % row_bytes == 0, problem)
            state.count_bytes(len(chunk), file.display_name)
            yield from np.frombuffer(chunk, np.uint8).reshape(-1, row_bytes)
            chunk = stream.read(_CHUNK_ROWS * row_bytes)
