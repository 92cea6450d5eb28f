"""Locks between jobs. They are the kernel's, so one dies with its holder and a waiting job takes over."""

import errno
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from rfdistill.errors import UserError

log = logging.getLogger(__name__)


def _acquired(path: Path, seconds: float) -> BaseFileLock | None:
    """None if another process still holds it after `seconds`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # A soft lock is a file that outlives a killed holder, and would block every later job.
    lock = FileLock(path, fallback_to_soft=False)
    try:
        lock.acquire(timeout=seconds, poll_interval=0.2)
    except Timeout:
        return None
    except (NotImplementedError, OSError) as error:
        if getattr(error, "errno", errno.ENOSYS) not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        raise UserError(
            f"The file system of {path.parent} has no flock, which keeps jobs from overwriting each other: "
            "put cache and out on one that has (on Lustre, the mount option flock)."
        ) from error
    return lock


@contextmanager
def wait_for_lock(path: Path) -> Iterator[None]:
    if (lock := _acquired(path, 0)) is None:
        log.info("Waiting for the job that holds %s", path)
    while lock is None:
        lock = _acquired(path, 60)
    try:
        yield
    finally:
        lock.release()


@contextmanager
def lock_for_writing(folder: Path) -> Iterator[None]:
    if (lock := _acquired(folder / ".lock", 2)) is None:  # long enough for a process that was just killed to be gone
        raise UserError(f"Another process is writing to {folder}: wait for it, or set another out.")
    try:
        yield
    finally:
        lock.release()
