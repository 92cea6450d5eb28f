"""Things that take long to make and that many jobs share, stored under a digest of what made them."""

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
    """Entries are folders, each with the checksums of its files, built by one job at a time."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def _entry(self, kind: str, key: Mapping[str, Any]) -> Path:
        return self.root / kind / json_digest([_VERSION, key])

    def has_entry(self, kind: str, key: Mapping[str, Any]) -> bool:
        entry = self._entry(kind, key)
        return entry.exists() or entry.with_suffix(".partial").exists()

    def get_or_build(self, kind: str, key: Mapping[str, Any], build: Callable[[Path], object]) -> Path:
        """The entry for `key`. If there is none, or it is damaged, `build` fills a folder first.

        That folder keeps what an interrupted builder left in it, so `build` can resume from a `*.ckpt`.
        """
        entry = self._entry(kind, key)
        partial = entry.with_suffix(".partial")
        with ExitStack() as held:
            if ranks.run_on_rank_zero(lambda: _claim(entry, partial, held)):
                build(partial)
                ranks.run_on_rank_zero(lambda: _seal(partial, entry, key))
        return entry


def _claim(entry: Path, partial: Path, held: ExitStack) -> bool:
    """Whether this job has to build the entry."""
    if _is_whole(entry):
        return False
    held.enter_context(wait_for_lock(entry.with_suffix(".lock")))
    if _is_whole(entry):
        return False
    if entry.exists():
        log.warning(
            "The cache entry %s is damaged; rebuilding it. It is kept as %s.", entry, atomic.move_aside(entry).name
        )
    partial.mkdir(exist_ok=True)
    return True


def _checksums(folder: Path) -> dict[str, str]:
    files = (path for path in sorted(folder.rglob("*")) if path.is_file() and path.name != _MANIFEST)
    return {path.relative_to(folder).as_posix(): file_digest(path) for path in files if path.name[0] != "."}


def _is_whole(entry: Path) -> bool:
    try:
        return with_retries(lambda: json.loads((entry / _MANIFEST).read_bytes())["files"] == _checksums(entry))
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return False


def _seal(partial: Path, entry: Path, key: Mapping[str, Any]) -> None:
    files = {name: value for name, value in _checksums(partial).items() if ".ckpt" not in name}
    atomic.write_json(partial / _MANIFEST, {"format_version": _VERSION, "key": key, "files": files})
    for checkpoint in partial.glob("*.ckpt*"):
        checkpoint.unlink()
    atomic.replace_folder(partial, entry)
