"""Atomic writes: a file or folder is written under a temporary name, and renamed once it is complete.

Temporary names are fixed, so a killed writer's leftovers are replaced and never pile up.
"""

import itertools
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import torch


@contextmanager
def open_file(path: Path, previous: Path | None = None) -> Iterator[IO[bytes]]:
    """Yield a temporary binary file to write, which replaces `path` if the block ends without an error.

    With `previous`, the file that was at `path` is kept under that name.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.tmp")
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if previous and path.exists():
            path.replace(previous)
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        temporary.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes | memoryview, previous: Path | None = None) -> None:
    """Write a file atomically. With `previous`, the file that it replaces is kept under that name."""
    with open_file(path, previous) as file:
        file.write(content)


def move_aside(path: Path) -> Path:
    """Rename a damaged file or folder to the first free `<stem>.damaged-<n>`, and return its new path."""
    names = (path.with_name(f"{path.stem}.damaged-{number}") for number in itertools.count(1))
    return path.rename(next(name for name in names if not name.exists()))


def write_text(path: Path, text: str) -> None:
    """Write text atomically as UTF-8, escaping what cannot be encoded."""
    write_bytes(path, text.encode(errors="backslashreplace"))


def write_json(path: Path, value: Any) -> None:
    """Write a value atomically as indented JSON. NaN and infinity raise a ValueError."""
    write_text(path, json.dumps(value, indent=2, allow_nan=False) + "\n")


def write_tensors(path: Path, value: Any, previous: Path | None = None) -> None:
    """Stream a value atomically with `torch.save`. With `previous`, the file it replaces is kept under that name."""
    with open_file(path, previous) as file:
        stream = _ErrorKeepingStream(file)
        torch.save(value, stream)  # type: ignore[arg-type]
        if stream.error:
            raise stream.error


@dataclass
class _ErrorKeepingStream:
    """Writes to `file` and keeps the first `OSError`, which torch would turn into an error that names no cause."""

    file: IO[bytes]
    error: OSError | None = None

    def write(self, content: memoryview) -> int:
        """Write `content`, unless an earlier write has failed, and return its length."""
        if self.error is None:
            try:
                self.file.write(content)
            except OSError as error:
                self.error = error
        return len(content)

    def flush(self) -> None:
        """Do nothing: the file is flushed before it is renamed."""


@contextmanager
def create_folder(path: Path) -> Iterator[Path]:
    """Yield an empty temporary folder to fill, which replaces `path` if the block ends without an error."""
    temporary = path.with_name(f".{path.name}.tmp")
    shutil.rmtree(temporary, ignore_errors=True)
    temporary.mkdir(parents=True)
    try:
        yield temporary
        replace_folder(temporary, path)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


def replace_folder(source: Path, path: Path) -> None:
    """Flush the folder `source` to disk and rename it to `path`, deleting the folder that was there."""
    for entry in source.rglob("*"):
        if entry.is_file():
            with entry.open("rb") as file:
                os.fsync(file.fileno())
    old = path.with_name(f".{path.name}.old")
    shutil.rmtree(old, ignore_errors=True)
    if path.exists():
        path.rename(old)
    source.rename(path)
    shutil.rmtree(old, ignore_errors=True)


def copy_folder(source: Path, path: Path) -> None:
    """Replace the folder `path` atomically with a copy of `source`."""
    with create_folder(path) as temporary:
        copy_files(source, temporary)


def copy_files(source: Path, target: Path) -> None:
    """Copy every file under `source` into `target`, without its permissions: the copy must not be read-only."""
    for entry in source.rglob("*"):
        if entry.is_file():
            copy = target / entry.relative_to(source)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(entry, copy)
