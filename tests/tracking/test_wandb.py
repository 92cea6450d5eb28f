import csv
import subprocess
import sys

import pytest
import yaml
from support.commands import BRIEF, SIZES, results, rfdistill
from support.offline_wandb import read_runs

from rfdistill.report.dashboard import workspace


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """Three jobs, of which the second fails in its student's training."""
    out = tmp_path_factory.mktemp("wandb") / "rates"
    with pytest.raises(SystemExit) as stop:
        sizes = [*SIZES, "teacher.steps=20", "student.steps=10"]
        rfdistill("run", "-m", *sizes, "student.lr=0.001,1e30,0.002", "logger.log_model=true", f"out={out}")
    assert stop.value.code == 2
    return out, {run.of("run")[0].display_name: run for run in read_runs(out)}


def test_each_job_is_one_closed_run_of_the_sweeps_group(sweep):
    out, runs = sweep
    exits = {name: [record.exit_code for record in run.of("exit")] for name, run in runs.items()}
    assert exits == {"student.lr=0.001": [0], "student.lr=1e+30": [1], "student.lr=0.002": [0]}
    assert {run.of("run")[0].run_group for run in runs.values()} == {"rates"}
    assert [any("teacher/loss" in row for row in run.history) for run in runs.values()].count(True) == 1
    run, folder = runs["student.lr=0.002"], out / "student.lr=0.002"
    assert run.config.items() >= yaml.safe_load((folder / "config.yaml").read_text()).items()
    assert run.summary["xi"] == results(folder)["mixing"]["xi"]
    assert "model" in [artifact.type for artifact in run.of("artifact")]


def test_each_stage_has_its_own_axis(sweep):
    run = sweep[1]["student.lr=0.001"]
    axes = {metric.glob_name: metric.step_metric for metric in run.of("metric")}
    assert axes.items() >= {(f"{stage}/*", f"{stage}/step") for stage in ("teacher", "student", "finetune")}
    assert [row["student/step"] for row in run.history if "student/xi" in row] == [5, 10]


def names_in(panel):
    found = [getattr(panel, key, None) for key in ("x", "y", "metrics", "media_keys", "table_name")]
    items = [item for value in found if value for item in (value if isinstance(value, list) else [value])]
    return {getattr(item, "name", item) for item in items}


def test_every_panel_shows_something_that_was_logged(sweep):
    run, board = sweep[1]["student.lr=0.001"], workspace("entity", "project")
    logged = {key for row in run.history for key in row} | run.summary.keys() | run.config.keys()
    panels = [panel for section in board.sections for panel in section.panels]
    assert len(panels) > 10 and board._to_model().spec
    for panel in panels:
        assert names_in(panel) and names_in(panel) <= logged


def test_the_csv_logger_has_the_losses(finished):
    with (finished / "metrics.csv").open() as file:
        losses = [
            float(row["value"]) for row in csv.DictReader(file) if (row["stage"], row["metric"]) == ("student", "loss")
        ]
    assert len(losses) == 6 and losses[-1] < losses[0]
    assert not (finished / "wandb").exists()


@pytest.mark.slow
def test_an_unreachable_service_costs_no_run(tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
    arguments = [item for item in BRIEF if item != "logger=csv"]
    command = [sys.executable, "-m", "rfdistill", "run", *arguments, "logger.timeout=2", f"out={tmp_path}"]
    run = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0 and "W&B (offline)" in run.stderr, run.stderr
    assert results(tmp_path)["rows"]
