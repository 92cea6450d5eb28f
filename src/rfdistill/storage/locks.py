"""Locks between jobs. They are the kernel's, so one dies with its holder and a waiting job takes over."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from rfdistill.errors import UserError

log = logging.getLogger(__name__)


@contextmanager
def waiting_lock(path: Path) -> Iterator[None]:
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        log.info("Waiting for the job that holds %s", path)
        lock.acquire(poll_interval=0.5)
    try:
        yield
    finally:
        lock.release()


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=2)  # long enough for a process that was just killed to be gone
    except Timeout:
        raise UserError(f"Another process is writing to {folder}: wait for it, or set another out.") from None
    try:
        yield
    finally:
        lock.release()
