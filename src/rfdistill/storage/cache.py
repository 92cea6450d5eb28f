"""The cache of things that take long to build and that many jobs share, each stored under a digest of its inputs."""

import json
import logging
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from rfdistill.runtime import ranks
from rfdistill.storage import atomic
from rfdistill.storage.formats import file_digest, json_digest, with_retries
from rfdistill.storage.locks import wait_for_lock

log = logging.getLogger(__name__)

_MANIFEST = "entry.json"
_VERSION = 1  # raising it would orphan every cached teacher


class Cache:
    """A cache on disk that jobs share. An entry is a folder with its files' checksums, built by one job at a time."""

    def __init__(self, root: Path) -> None:
        """Open the cache in the folder `root`, which is made when it is first needed."""
        self.root = root

    def _entry_path(self, kind: str, key: Mapping[str, Any]) -> Path:
        """Return the folder of the entry for `key`, whether or not it exists."""
        return self.root / kind / json_digest([_VERSION, key])

    def has_entry(self, kind: str, key: Mapping[str, Any]) -> bool:
        """Return whether the entry for `key` exists, complete or partly built. Its checksums are not verified."""
        entry = self._entry_path(kind, key)
        return entry.exists() or entry.with_suffix(".partial").exists()

    def get_or_build(self, kind: str, key: Mapping[str, Any], build: Callable[[Path], object]) -> Path:
        """Return the folder of the entry for `key`. If it is missing or damaged, `build` first fills a folder for it.

        That folder keeps what an interrupted build left in it, so `build` can resume from a `*.ckpt`.
        """
        entry = self._entry_path(kind, key)
        partial = entry.with_suffix(".partial")
        with ExitStack() as locks:
            if ranks.run_on_rank_zero(lambda: _claim_build(entry, partial, locks)):
                build(partial)
                ranks.run_on_rank_zero(lambda: _commit_entry(partial, entry, key))
        return entry


def _claim_build(entry: Path, partial: Path, locks: ExitStack) -> bool:
    """Return whether this job has to build the entry, after waiting for any other job that is building it.

    If so, `locks` holds the entry's lock, a damaged entry has been moved aside, and the folder `partial` exists.
    """
    if _is_intact(entry):
        return False
    locks.enter_context(wait_for_lock(entry.with_suffix(".lock")))
    if _is_intact(entry):
        return False
    if entry.exists():
        log.warning(
            "The cache entry %s is damaged; rebuilding it. It is kept as %s.", entry, atomic.move_aside(entry).name
        )
    partial.mkdir(exist_ok=True)
    return True


def _compute_checksums(folder: Path) -> dict[str, str]:
    """Return the SHA-256 of each file under `folder` by relative path, except the manifest and hidden files."""
    files = (path for path in sorted(folder.rglob("*")) if path.is_file() and path.name != _MANIFEST)
    return {path.relative_to(folder).as_posix(): file_digest(path) for path in files if path.name[0] != "."}


def _is_intact(entry: Path) -> bool:
    """Return whether the entry exists and its files match the checksums in its manifest."""
    try:
        return with_retries(lambda: json.loads((entry / _MANIFEST).read_bytes())["files"] == _compute_checksums(entry))
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return False


def _commit_entry(partial: Path, entry: Path, key: Mapping[str, Any]) -> None:
    """Turn the built folder `partial` into the entry: write its manifest, delete its checkpoints, and rename it."""
    files = {name: value for name, value in _compute_checksums(partial).items() if ".ckpt" not in name}
    atomic.write_json(partial / _MANIFEST, {"format_version": _VERSION, "key": key, "files": files})
    for checkpoint in partial.glob("*.ckpt*"):
        checkpoint.unlink()
    atomic.replace_folder(partial, entry)
