"""The binary formats that data sets are published in, whose files are known by their names and belong together."""

from collections.abc import Iterator, Sequence
from typing import Protocol

from rfdistill.data.containers import cifar, idx
from rfdistill.data.containers.records import DataFile, ImageRecord, ReadState


class BinaryFormat(Protocol):
    """The functions of a module that reads one such format."""

    def is_member(self, file: DataFile, /) -> bool:
        """Return whether `file` is named as this format names its files."""

    def is_companion(self, file: DataFile, member: DataFile, /) -> bool:
        """Return whether `file` holds the labels or the class names of `member`."""

    def read_records(self, file: DataFile, files: Sequence[DataFile], state: ReadState, /) -> Iterator[ImageRecord]:
        """Yield a record for each image in the member `file`. Its companions are among `files`."""


_FORMATS: tuple[BinaryFormat, ...] = (idx, cifar)


def find_format(file: DataFile) -> BinaryFormat | None:
    """Return the binary format that `file` is named for, or None."""
    return next((binary_format for binary_format in _FORMATS if binary_format.is_member(file)), None)


def select_files(files: Sequence[DataFile]) -> list[DataFile]:
    """Return those of `files` that are in a binary format, or accompany one that is, in their order."""
    formats = {file: binary_format for file in files if (binary_format := find_format(file))}
    return [
        file
        for file in files
        if file in formats or any(binary_format.is_companion(file, member) for member, binary_format in formats.items())
    ]
