"""The run directory: locking it, checking that it holds the same run, and storing each stage's result."""

import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import TypeAdapter

from rfdistill.errors import require
from rfdistill.results.files import RESULTS, RUN_MANIFEST
from rfdistill.runs.job import Job
from rfdistill.runtime import ranks, signals
from rfdistill.storage import atomic
from rfdistill.storage.formats import FORMAT_VERSION, read_json, read_versioned
from rfdistill.storage.locks import lock_for_writing

T = TypeVar("T")

# Gets the run's folder, its manifest, and each changed setting's old and new value. It returns whether it has made
# the run go on under the new ones.
Extension = Callable[[Path, Mapping[str, Any], Mapping[str, tuple[Any, Any]]], bool]

CONFIG = "config.yaml"
SPLITS = "splits.npz"
_OUTPUT_NAMES = (RESULTS, CONFIG, "results.csv", "report.html", "figures", "teacher", "model", "checkpoints", "stages")


@dataclass(frozen=True)
class RunDirectory:
    """A run's output folder, which stores the result of each finished stage so that the run can resume.

    Only rank 0 writes, and it answers for all ranks, whose views of a shared disk can lag.
    """

    path: Path
    id: str

    def has_file(self, path: Path) -> bool:
        """Return whether `path` exists, as rank 0 sees it. Every rank must call this."""
        return ranks.run_on_rank_zero(path.exists)

    @property
    def is_finished(self) -> bool:
        return self.has_file(self.path / RESULTS)

    def network_path(self, name: str) -> Path:
        """Return the folder for the finished network `name`."""
        return self.path / "teacher" if name == "teacher" else self.path / "checkpoints" / name

    def checkpoint_path(self, name: str) -> Path:
        """Return the file from which an interrupted training of the network `name` resumes."""
        return self.path / "checkpoints" / f"{name}.ckpt"

    def load_stage(self, name: str, result_type: type[T]) -> T | None:
        """Return the stored result of the stage `name`, or None if that stage has not finished."""
        path = self.stage_path(name)
        record = ranks.run_on_rank_zero(lambda: read_json(path) if path.exists() else None)
        return None if record is None else TypeAdapter(result_type).validate_python(record)

    def run_stage(self, name: str, result_type: type[T], compute: Callable[[], T]) -> T:
        """Return the stored result of the stage `name`. If there is none, run `compute` on every rank and store it."""
        signals.raise_if_interrupted()
        if (stored := self.load_stage(name, result_type)) is not None:
            return stored
        record = TypeAdapter(result_type).dump_python(compute(), mode="json", exclude_unset=True)
        ranks.run_on_rank_zero(lambda: atomic.write_json(self.stage_path(name), record))
        # Use rank 0's record as written, so that all ranks go on with what a restart would read.
        return TypeAdapter(result_type).validate_python(ranks.run_on_rank_zero(lambda: record))

    def stage_path(self, name: str, suffix: str = "json") -> Path:
        """Return the path of the file that stores the result of the stage `name`."""
        return self.path / "stages" / f"{name}.{suffix}"


def read_identity(out: Path) -> dict[str, Any]:
    """Return the identity with which the run in `out` began. It is empty if no run has."""
    path = out / RUN_MANIFEST
    return read_versioned(path)["identity"] if path.is_file() else {}


def predates_stored_splits(out: Path) -> bool:
    """Say whether `out` holds a run of format version 1 to 4. Every rank must call this."""
    return ranks.run_on_rank_zero(lambda: (out / RUN_MANIFEST).is_file() and not (out / SPLITS).is_file())


@contextmanager
def open_run_directory(
    job: Job, identity: Mapping[str, Any], extend: Extension | None = None, splits: bytes = b""
) -> Iterator[RunDirectory]:
    """Lock `job.out` for writing, and yield it.

    It must be new, or hold a run with the same `identity`, or one that `extend` can make go on under it. A new one
    stores `splits`, the content of the file that says how its data is divided.
    """
    with ExitStack() as stack:

        def lock_and_claim() -> str:
            """Take the folder's write lock, create or check its manifest, and return the run's id."""
            require(not job.out.is_file(), f"out={job.out} is a file: set out to a folder.")
            stack.enter_context(lock_for_writing(job.out))
            return _create_or_check_manifest(job, {"command": job.command, **identity}, extend, splits)

        yield RunDirectory(job.out, ranks.run_on_rank_zero(lock_and_claim))


def _create_or_check_manifest(job: Job, identity: dict[str, Any], extend: Extension | None, splits: bytes) -> str:
    """Write run.json for a new run, or check that the existing one has this `identity`. Return the run's id.

    Unless the run has finished, write its config.yaml too.
    """
    path = job.out / RUN_MANIFEST
    if path.exists():
        manifest = read_versioned(path)
        stored = manifest["identity"]
        # A key that only one side has is a setting that was added since, with a default that changes nothing.
        changes = {key: (old, identity[key]) for key, old in stored.items() if identity.get(key, old) != old}
        if changes:
            require(extend and extend(job.out, manifest, changes), _describe_changes(job.out, changes))
            atomic.write_json(path, manifest | {"identity": identity})
    else:
        existing = [name for name in _OUTPUT_NAMES if (job.out / name).exists()]
        require(not existing, f"{job.out} is no run directory but holds {', '.join(existing)}: set another out.")
        if splits:  # first, since a run that has a manifest and no splits is one of an earlier release
            atomic.write_bytes(job.out / SPLITS, splits)
        manifest = {"format_version": FORMAT_VERSION, "id": uuid.uuid4().hex[:12], "identity": identity}
        atomic.write_json(path, manifest)
    if not (job.out / RESULTS).exists():
        atomic.write_text(job.out / CONFIG, yaml.safe_dump(job.config, sort_keys=False, allow_unicode=True))
    return manifest["id"]


def _describe_changes(out: Path, changes: Mapping[str, tuple[Any, Any]]) -> str:
    """Return the error message for a run in `out` whose settings have these `changes`, each as (stored, current)."""
    changed = ["command"] if "command" in changes else list(changes)
    details = ", ".join(f"{key} ({changes[key][0]} → {changes[key][1]})" for key in changed)
    message = f"{out} holds a run with other settings: {details}. Set another out, or restore them."
    if all(key.startswith("eval.") for key in changed):
        message += " To score a finished run again, use rfdistill evaluate."
    return message
