"""`dashboard`: save the W&B workspace, and print its address."""

from rfdistill.report.dashboard import save_workspace
from rfdistill.runs.job import Job
from rfdistill.settings.commands import DashboardSettings


def main(job: Job, settings: DashboardSettings) -> None:
    print(save_workspace(settings.entity, settings.project))
