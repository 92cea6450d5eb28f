"""The `dashboard` command: create a Weights & Biases workspace for a project's runs."""

from rfdistill.report.dashboard import save_workspace
from rfdistill.runs.job import Job
from rfdistill.settings.commands import DashboardSettings


def main(job: Job, settings: DashboardSettings) -> None:
    """Save our dashboard as a workspace of the W&B project, and print its URL."""
    print(save_workspace(settings.entity, settings.project))
