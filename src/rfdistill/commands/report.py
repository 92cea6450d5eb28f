"""`report`: one table and page for all the runs under a folder."""

import logging
from pathlib import Path

from rfdistill.report.sweep import write_report
from rfdistill.runs.job import Job
from rfdistill.settings.commands import ReportSettings

log = logging.getLogger(__name__)


def main(job: Job, settings: ReportSettings) -> None:
    for warning in write_report(Path(settings.runs).expanduser(), Path(settings.out or settings.runs).expanduser()):
        log.warning("%s", warning)
