"""One invocation of a command: its config, its output folder and its experiment tracker."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rfdistill.runtime.signals import Interrupted, pending_signal
from rfdistill.settings.experiment import LoggerSettings
from rfdistill.tracking.tracker import CsvTracker, Tracker

if TYPE_CHECKING:  # it imports torch, which waits until the settings are checked
    from rfdistill.data.sources import DataSource


@dataclass(frozen=True)
class Job:
    """One invocation of a command, with its resolved `config` and its output folder.

    `sweep` names the sweep that it is part of, if any. `user_keys` are the config keys that the user has set.
    """

    command: str
    config: dict[str, Any]
    out: Path
    sweep: str | None = None
    user_keys: tuple[str, ...] = ()
    data_source: "DataSource | None" = None  # reads the images in place of the source that `data.name` selects

    @contextmanager
    def open_tracker(self, settings: LoggerSettings, run_id: str) -> Iterator[Tracker]:
        """Yield the experiment tracker, which does nothing on ranks other than 0, and close it with the job's status.

        It is closed whatever happens, so that a sweep's next job cannot write into it.
        """
        from rfdistill.runtime import ranks  # it imports torch, which waits until the settings are checked

        tracker = self._create_tracker(settings, run_id) if ranks.get_rank() == 0 else Tracker()
        status = "failed"
        try:
            yield tracker
            status = "finished"
        except Interrupted:
            status = "interrupted"
            raise
        finally:
            # When another rank stops first, this one sees a broken connection.
            if status == "failed" and pending_signal():
                status = "interrupted"
            tracker.close(status)

    def _create_tracker(self, settings: LoggerSettings, run_id: str) -> Tracker:
        """Create the tracker that `settings` names: W&B, CSV, or one that does nothing."""
        if settings.name != "wandb":
            return CsvTracker(self.out) if settings.name == "csv" else Tracker()
        from rfdistill.tracking.wandb_tracker import WandbRunInfo, open_wandb

        run_info = WandbRunInfo(run_id, self.out.resolve().name, self.sweep, self.command)
        return open_wandb(settings, run_info, self.config, self.out)
