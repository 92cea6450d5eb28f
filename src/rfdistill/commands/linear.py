"""The `linear` command: run one of the paper's studies of linear models, over several seeds."""

import logging
from dataclasses import asdict

import torch

from rfdistill.linear.studies import STUDIES, Study
from rfdistill.report import studies, terminal
from rfdistill.report.tables import Table, to_csv
from rfdistill.results.files import StudyResults, read_study_results, write_results
from rfdistill.results.protocol import StudyProtocol
from rfdistill.results.selection import flatten_config
from rfdistill.runs import directory
from rfdistill.runs.job import Job
from rfdistill.runtime import hardware
from rfdistill.settings.checks import check_one_of
from rfdistill.settings.commands import LinearSettings
from rfdistill.storage import atomic
from rfdistill.storage.formats import FORMAT_VERSION

log = logging.getLogger(__name__)


def get_study_class(name: str) -> type[Study]:
    """Return the class of the study called `name`, or raise `UserError` with the names that exist."""
    check_one_of("study.name", name, STUDIES)
    return STUDIES[name]


def main(job: Job, settings: LinearSettings, study: Study) -> None:
    """Run `study`, write its results and report to `job.out`, and print its tables. A finished one is only printed."""
    identity = {"seed": settings.seed, "seeds": settings.seeds, **flatten_config(asdict(study), "study.")}
    with directory.open_run_directory(job, identity) as run:
        if run.is_finished:
            log.info("%s holds this study, finished, and is left as it is.", job.out)
            page = studies.build_study_page(read_study_results(job.out))
        else:
            with job.open_tracker(settings.logger, run.id) as tracker:
                results = _run_study(settings, study)
                page = studies.build_study_page(results)
                page.write(job.out)
                atomic.write_text(job.out / "results.csv", to_csv(results.rows))
                write_results(job.out, results)
                tracker.log_summary({"verdict": page.verdict})
                tracker.log_table("results", results.rows)
                for figure in sorted((job.out / "figures").glob("*.png")):
                    tracker.log_image(figure.stem, figure)
    terminal.print_tables([part for part in page.parts if isinstance(part, Table)], page.verdict, job.out)


def _run_study(settings: LinearSettings, study: Study) -> StudyResults:
    """Compute the study's rows for each seed, and return them with the protocol and the first seed's point clouds."""
    seeds = list(range(settings.seed, settings.seed + settings.seeds))
    log.info("Running the %s study for %d seeds", study.name, len(seeds))
    rows = [{"seed": seed, **row} for seed in seeds for row in study.rows(seed)]
    protocol = StudyProtocol(
        study=asdict(study),
        seeds=seeds,
        precision="float64",
        versions=hardware.package_versions("torch"),
        hardware=hardware.describe_device(torch.device("cpu")),
    )
    return StudyResults(
        format_version=FORMAT_VERSION,
        command="linear",
        protocol=protocol,
        rows=[row for row in rows if row["part"] != "cloud"],
        clouds={row["method"]: row["points"] for row in rows if row["part"] == "cloud" and row["seed"] == seeds[0]},
    )
