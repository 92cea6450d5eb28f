"""One invocation of a command: what it was told, and how it is named in a sweep."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rfdistill.runtime.signals import Interrupted, pending_signal
from rfdistill.settings.experiment import LoggerSettings
from rfdistill.tracking.tracker import CsvTracker, Tracker

if TYPE_CHECKING:  # it imports torch, which must wait until the settings have passed
    from rfdistill.data.sources import DataSource


@dataclass(frozen=True)
class Job:
    """`config` is the resolved config. `sweep` names the job's sweep, if any. `keys` are those that the user typed."""

    command: str
    config: dict[str, Any]
    out: Path
    sweep: str | None = None
    typed_keys: tuple[str, ...] = ()
    data_source: "DataSource | None" = None  # reads the images in place of the source that `data.name` selects

    @contextmanager
    def open_tracker(self, settings: LoggerSettings, run_id: str) -> Iterator[Tracker]:
        """Rank 0's tracker, closed whatever happens, so that a sweep's next job cannot write into it."""
        from rfdistill.runtime import ranks  # torch: not before the settings have passed

        tracker = self._tracker(settings, run_id) if ranks.get_rank() == 0 else Tracker()
        ending = "failed"
        try:
            yield tracker
            ending = "finished"
        except Interrupted:
            ending = "interrupted"
            raise
        finally:
            # When another rank stops first, this one sees a broken connection.
            tracker.close("interrupted" if ending == "failed" and pending_signal() else ending)

    def _tracker(self, settings: LoggerSettings, run_id: str) -> Tracker:
        if settings.name != "wandb":
            return CsvTracker(self.out) if settings.name == "csv" else Tracker()
        from rfdistill.tracking.wandb_tracker import WandbRunInfo, open_wandb

        label = WandbRunInfo(run_id, self.out.resolve().name, self.sweep, self.command)
        return open_wandb(settings, label, self.config, self.out)
