"""Writes that happen whole or not at all.

Temporary names are fixed, so a killed writer's leftovers are replaced and never pile up.
"""

import io
import itertools
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import torch


@contextmanager
def open_file(path: Path, previous: Path | None = None) -> Iterator[IO[bytes]]:
    """Fill the yielded file; it takes the place of `path` once it is complete. What was there moves to `previous`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.tmp")
    try:
        with temporary.open("wb") as opened:
            yield opened
            opened.flush()
            os.fsync(opened.fileno())
        if previous and path.exists():
            path.replace(previous)
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        temporary.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes | memoryview, previous: Path | None = None) -> None:
    with open_file(path, previous) as opened:
        opened.write(content)


def move_aside(path: Path) -> Path:
    """Out of the way, under a name that nothing else has."""
    names = (path.with_name(f"{path.stem}.damaged-{number}") for number in itertools.count(1))
    return path.rename(next(name for name in names if not name.exists()))


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode(errors="backslashreplace"))


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=2, allow_nan=False) + "\n")


def write_tensors(path: Path, value: Any, previous: Path | None = None) -> None:
    # Through memory, because torch turns a full disk into an error that names no cause.
    buffer = io.BytesIO()
    torch.save(value, buffer)
    write_bytes(path, buffer.getbuffer(), previous)


@contextmanager
def create_folder(path: Path) -> Iterator[Path]:
    """Fill the yielded folder; it takes the place of `path` once it is complete."""
    temporary = path.with_name(f".{path.name}.tmp")
    shutil.rmtree(temporary, ignore_errors=True)
    temporary.mkdir(parents=True)
    try:
        yield temporary
        replace_folder(temporary, path)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


def replace_folder(source: Path, path: Path) -> None:
    """Flush the folder `source` to disk and rename it to `path`."""
    for entry in source.rglob("*"):
        if entry.is_file():
            with entry.open("rb") as opened:
                os.fsync(opened.fileno())
    old = path.with_name(f".{path.name}.old")
    shutil.rmtree(old, ignore_errors=True)
    if path.exists():
        path.rename(old)
    source.rename(path)
    shutil.rmtree(old, ignore_errors=True)


def copy_folder(source: Path, path: Path) -> None:
    with create_folder(path) as temporary:
        copy_files(source, temporary)


def copy_files(source: Path, target: Path) -> None:
    """Contents only: a read-only source must not make a read-only copy."""
    for entry in source.rglob("*"):
        if entry.is_file():
            copy = target / entry.relative_to(source)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(entry, copy)
