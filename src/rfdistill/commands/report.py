"""The `report` command: gather all the runs under a folder in one table and one page."""

import logging
from pathlib import Path

from rfdistill.report.sweep import write_report
from rfdistill.runs.job import Job
from rfdistill.settings.commands import ReportSettings

log = logging.getLogger(__name__)


def main(job: Job, settings: ReportSettings) -> None:
    """Write one report on all the runs under `settings.runs`, and log its warnings."""
    runs, out = Path(settings.runs).expanduser(), Path(settings.out or settings.runs).expanduser()
    for warning in write_report(runs, out):
        log.warning("%s", warning)
