"""File locks between jobs. The kernel keeps them, so a lock dies with its holder and a waiting job takes over."""

import errno
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from rfdistill.errors import UserError

log = logging.getLogger(__name__)


def _try_lock(path: Path, seconds: float) -> BaseFileLock | None:
    """Acquire and return the lock on `path`, or return None if another process still holds it after `seconds`."""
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
    """Hold the lock on `path` during the block, after waiting as long as another job holds it."""
    if (lock := _try_lock(path, seconds=0)) is None:
        log.info("Waiting for the job that holds %s", path)
    while lock is None:
        lock = _try_lock(path, seconds=60)
    try:
        yield
    finally:
        lock.release()


@contextmanager
def lock_for_writing(folder: Path) -> Iterator[None]:
    """Hold the folder's lock during the block, or raise a UserError if another process is writing to it."""
    lock = _try_lock(folder / ".lock", seconds=2)  # long enough for a process that was just killed to be gone
    if lock is None:
        raise UserError(f"Another process is writing to {folder}: wait for it, or set another out.")
    try:
        yield
    finally:
        lock.release()
