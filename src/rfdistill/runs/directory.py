"""A run directory: who may write to it, and which of its stages are done."""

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

CONFIG = "config.yaml"
_WRITTEN = (RESULTS, CONFIG, "results.csv", "report.html", "figures", "teacher", "model", "checkpoints", "stages")


@dataclass(frozen=True)
class RunDirectory:
    """Only rank 0 writes, and it answers for all ranks, whose views of a shared disk can lag."""

    path: Path
    id: str

    def has_file(self, path: Path) -> bool:
        return ranks.run_on_rank_zero(path.exists)

    @property
    def is_finished(self) -> bool:
        return self.has_file(self.path / RESULTS)

    def network_path(self, name: str) -> Path:
        return self.path / "teacher" if name == "teacher" else self.path / "checkpoints" / name

    def checkpoint_path(self, name: str) -> Path:
        return self.path / "checkpoints" / f"{name}.ckpt"

    def load_stage(self, name: str, kind: type[T]) -> T | None:
        """The record of a finished stage."""
        path = self.stage_file(name)
        record = ranks.run_on_rank_zero(lambda: read_json(path) if path.exists() else None)
        return None if record is None else TypeAdapter(kind).validate_python(record)

    def run_stage(self, name: str, kind: type[T], compute: Callable[[], T]) -> T:
        """`compute()` on every rank, unless an earlier start of this run has its record."""
        signals.raise_if_interrupted()
        if (known := self.load_stage(name, kind)) is not None:
            return known
        record = TypeAdapter(kind).dump_python(compute(), mode="json", exclude_unset=True)
        ranks.run_on_rank_zero(lambda: atomic.write_json(self.stage_file(name), record))
        # Rank 0's, as written, so that all ranks go on with the same, and with what a restart would read.
        return TypeAdapter(kind).validate_python(ranks.run_on_rank_zero(lambda: record))

    def stage_file(self, name: str, suffix: str = "json") -> Path:
        return self.path / "stages" / f"{name}.{suffix}"


@contextmanager
def open_run_directory(job: Job, identity: Mapping[str, Any]) -> Iterator[RunDirectory]:
    """Lock `job.out`, which must be new or hold a run with the same `identity`."""
    with ExitStack() as held:

        def claim() -> str:
            require(not job.out.is_file(), f"out={job.out} is a file: set out to a folder.")
            held.enter_context(lock_for_writing(job.out))
            return _claim(job, {"command": job.command, **identity})

        yield RunDirectory(job.out, ranks.run_on_rank_zero(claim))


def _claim(job: Job, identity: dict[str, Any]) -> str:
    path = job.out / RUN_MANIFEST
    if path.exists():
        manifest = read_versioned(path)
        _require_same(job.out, manifest["identity"], identity)
    else:
        taken = [name for name in _WRITTEN if (job.out / name).exists()]
        require(not taken, f"{job.out} is no run directory but holds {', '.join(taken)}: set another out.")
        manifest = {"format_version": FORMAT_VERSION, "id": uuid.uuid4().hex[:12], "identity": identity}
        atomic.write_json(path, manifest)
    if not (job.out / RESULTS).exists():
        atomic.write_text(job.out / CONFIG, yaml.safe_dump(job.config, sort_keys=False, allow_unicode=True))
    return manifest["id"]


def _require_same(out: Path, before: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    # A key that only one side has was added by a later release, with a default that changes nothing.
    changed = [key for key in before if key in now and before[key] != now[key]]
    changed = ["command"] if "command" in changed else changed
    details = ", ".join(f"{key} ({before[key]} → {now[key]})" for key in changed)
    rescore = " To score a finished run again, use rfdistill evaluate."
    require(
        not changed,
        f"{out} holds a run with other settings: {details}. Set another out, or restore them."
        + (rescore if all(key.startswith("eval.") for key in changed) else ""),
    )
