"""Reading MNIST's IDX files, gzipped or not: an array of images, and beside it one of labels that is named alike."""

import gzip
import hashlib
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import IO, cast

import numpy as np

from rfdistill.data.containers.arrays import Header, LazyArray, Part
from rfdistill.data.containers.files import DataFile, ReadState
from rfdistill.data.split_names import find_split_in_name
from rfdistill.errors import UserError, require

# A bare .idx is no IDX file, but the index of a record file.
_SUFFIX = re.compile(r"[-._](idx\d([-._]?(u?byte|short|int|float|double))?|ubyte)(\.gz)?$", re.IGNORECASE)
_CONTENT_WORDS = {"image", "images", "x", "label", "labels", "y"}
_DTYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_GZIP_MAGIC = b"\x1f\x8b"


def is_member(file: DataFile) -> bool:
    """Return whether `file` is named as an IDX file, such as train-images-idx3-ubyte.gz or t10k-labels.idx1-ubyte."""
    return bool(_SUFFIX.search(file.name.name))


def is_companion(file: DataFile, images: DataFile) -> bool:
    """Return whether `file` is the IDX file with the labels of the IDX file `images`."""
    return is_member(file) and _parse_set_name(file) == _parse_set_name(images) and not _holds_images(file)


def open_array(file: DataFile) -> LazyArray:
    """Return the array in an IDX file, of which only the header is read."""
    opener = partial(_open_unpacked, file)
    return LazyArray.from_stream("images", file.display_name, opener, _read_header, "IDX file", "download it again")


def iter_parts(files: Sequence[DataFile], state: ReadState) -> Iterator[Part]:
    """Yield the images in each IDX file among `files`, and their labels. A .gz beside its unpacked copy counts once."""
    copies: dict[str, list[DataFile]] = {}
    members = list(filter(is_member, files))
    for file in filter(_holds_images, members):
        copies.setdefault(_parse_set_name(file), []).append(file)
    for file in members if copies else ():
        require(
            _parse_set_name(file) in copies,
            f"{file.display_name} holds labels, and no IDX file of images is named like it: add that, or remove this.",
        )
    if extra := sum(map(len, copies.values())) - len(copies):
        state.notes.append(f"{extra} IDX files of images are second copies, and are left out.")
    for name, same_name in copies.items():
        _require_one_data_set(same_name[0], [others[0] for others in copies.values()])
        file, split = _choose_copy(same_name, state), find_split_in_name(name)
        yield Part(file, images := open_array(file), split)
        if label_files := [other for other in members if is_companion(other, file)]:
            columns = _open_labels(_choose_copy(label_files, state), images, state)
            yield from (Part(file, labels, split) for labels in columns)


def _parse_set_name(file: DataFile) -> str:
    """Return the name that a file of images shares with its labels: t10k-images-idx3-ubyte.gz gives `test`."""
    words = re.split(r"[-._ ]+", _SUFFIX.sub("", file.name.name).lower())
    return "-".join("test" if word == "t10k" else word for word in words if word not in _CONTENT_WORDS)


def _holds_images(file: DataFile) -> bool:
    """Say whether an IDX file holds images, and not labels."""
    return len(open_array(file).shape) > 2


def _require_one_data_set(file: DataFile, image_files: Sequence[DataFile]) -> None:
    """Raise a UserError if another file is for the same split as `file`, and is no copy or numbered part of it."""
    name = _parse_set_name(file)
    for other in image_files:
        other_name = _parse_set_name(other)
        are_parts = re.sub(r"\d", "", name) == re.sub(r"\d", "", other_name)
        require(
            are_parts or find_split_in_name(name) != find_split_in_name(other_name),
            f"{file.display_name} and {other.display_name} are of two data sets: keep one of them in data.root.",
        )


def _choose_copy(copies: Sequence[DataFile], state: ReadState) -> DataFile:
    """Return the one to read among files of one name, or raise a UserError if they unpack to different contents."""
    first, *others = sorted(copies, key=lambda file: (len(file.name.parts), file.suffix == ".gz"))
    for other in others:
        if _hash_unpacked(other, state) != _hash_unpacked(first, state):
            raise UserError(
                f"{first.display_name} and {other.display_name} are named alike but differ: "
                "keep one of them in data.root."
            )
    return first


def _hash_unpacked(file: DataFile, state: ReadState) -> bytes:
    """Return the SHA-256 of the shape and values in an IDX file, which must fit in what is left of the size limit."""
    array = open_array(file)
    replace(state).count_bytes(array.nbytes, file.display_name)  # on a copy, since only one of the files is kept
    hasher = hashlib.sha256(repr((array.shape, array.dtype)).encode())
    for chunk in array.iter_chunks():
        hasher.update(chunk.tobytes())
    return hasher.digest()


def _open_labels(file: DataFile, images: LazyArray, state: ReadState) -> list[LazyArray]:
    """Return the column `label`, or numbered columns if the file has several values for each image, as QMNIST's do."""
    labels = open_array(file)
    require(
        len(labels) == len(images),
        f"{file.display_name} has {len(labels)} labels for the {len(images)} images of {images.display_name}: replace "
        "it with the file that belongs to them.",
    )
    replace(state).count_bytes(labels.nbytes, file.display_name)  # on a copy, since each column is counted again
    if labels.shape[1:] in ((), (1,)):
        return [replace(labels, name="label")]
    return [labels.take(f"label_{index + 1}", slice(index, index + 1)) for index in range(labels.shape[1])]


@contextmanager
def _open_unpacked(file: DataFile) -> Iterator[IO[bytes]]:
    """Open `file`, through gzip if its first bytes say so: a browser may unpack a download and keep its name."""
    with file.open() as stream:
        is_gzipped = stream.read(2) == _GZIP_MAGIC
        stream.seek(0)
        yield cast(IO[bytes], gzip.GzipFile(fileobj=stream)) if is_gzipped else stream


def _read_header(stream: IO[bytes]) -> Header:
    """Read past an IDX header: two zeros, the type's code, the number of axes, and each axis's length."""
    magic = stream.read(4)
    if len(magic) < 4 or magic[:2] != b"\0\0" or magic[2] not in _DTYPES:
        raise ValueError("it does not start as one")
    shape = tuple(np.frombuffer(stream.read(4 * magic[3]), ">u4").tolist())
    if len(shape) != magic[3] or not shape or 0 in shape:
        raise ValueError("it holds no values")
    return shape, False, np.dtype(_DTYPES[magic[2]])
