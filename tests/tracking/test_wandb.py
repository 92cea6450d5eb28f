"""Runs are logged to W&B completely, and no failure of W&B costs a run."""

import csv
import json
import subprocess
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest
import wandb
import yaml
from support.commands import RUN_SIZES, SMALL_TRAIN, TINY_RUN, read_results_json, run_cli, run_process
from support.offline_wandb import read_offline_runs

from rfdistill.report import samples
from rfdistill.report.dashboard import build_workspace
from rfdistill.runs.job import Job
from rfdistill.settings.experiment import LoggerSettings
from rfdistill.tracking.tracker import Tracker
from rfdistill.tracking.wandb_tracker import WandbRunInfo, open_wandb


@pytest.fixture(scope="module")
def sweep(build_once):
    """Return the folder of a three-job sweep and its offline W&B runs by name. The second job's student diverges."""

    def build(folder):
        sizes = [*RUN_SIZES, "teacher.steps=20", "student.steps=10"]
        with pytest.raises(SystemExit) as stop:
            run_cli("run", "-m", *sizes, "student.lr=0.001,1e30,0.002", "logger.log_model=true", f"out={folder}/rates")
        assert stop.value.code == 2
        wandb.teardown()  # completes the files before another worker reads them

    out = build_once("wandb-sweep", build) / "rates"
    return out, {run.records_of("run")[0].display_name: run for run in read_offline_runs(out)}


def test_each_job_is_one_closed_run_of_the_sweeps_group(sweep):
    out, runs = sweep
    exits = {name: [record.exit_code for record in run.records_of("exit")] for name, run in runs.items()}
    assert exits == {"student.lr=0.001": [0], "student.lr=1e+30": [1], "student.lr=0.002": [0]}
    assert {run.records_of("run")[0].run_group for run in runs.values()} == {"rates"}
    assert [any("teacher/loss" in row for row in run.history) for run in runs.values()].count(True) == 1
    run, folder = runs["student.lr=0.002"], out / "student.lr=0.002"
    assert run.config.items() >= yaml.safe_load((folder / "config.yaml").read_text()).items()
    assert run.summary["xi"] == read_results_json(folder)["mixing"]["xi"]
    assert "model" in [artifact.type for artifact in run.records_of("artifact")]


@pytest.mark.parametrize("real_images", [False, True])
def test_real_examples_are_uploaded_only_if_asked_for(real_images, run_copy, monkeypatch):
    drawn, sent, render = {}, [], samples.render_sample_rows

    def note_rows(rows):
        files = render(rows)
        drawn[files["png"]] = set(rows)
        return files

    monkeypatch.setattr(samples, "render_sample_rows", note_rows)
    monkeypatch.setattr(Job, "_create_tracker", lambda *_: Tracker())
    monkeypatch.setattr(Tracker, "log_image", lambda _, name, path: sent.append(drawn[path.read_bytes()]))
    run_cli("evaluate", f"run={run_copy}", *(["logger.real_images=true"] if real_images else []))
    assert [("real" in rows, "sd" in rows) for rows in sent] == [(real_images, True)]


def test_each_stage_has_its_own_axis(sweep):
    run = sweep[1]["student.lr=0.001"]
    axes = {metric.glob_name: metric.step_metric for metric in run.records_of("metric")}
    assert axes.items() >= {(f"{stage}/*", f"{stage}/step") for stage in ("teacher", "student", "finetune")}
    assert [row["student/step"] for row in run.history if "student/xi" in row] == [5, 10]


def keys_shown_by(panel):
    """Return the logged keys that a dashboard panel refers to."""
    values = [getattr(panel, key, None) for key in ("x", "y", "metrics", "media_keys", "table_name")]
    items = [item for value in values if value for item in (value if isinstance(value, list) else [value])]
    return {getattr(item, "name", item) for item in items}


def test_every_panel_shows_something_that_was_logged(sweep):
    run, workspace = sweep[1]["student.lr=0.001"], build_workspace("entity", "project")
    logged = {key for row in run.history for key in row} | run.summary.keys() | run.config.keys()
    panels = [panel for section in workspace.sections for panel in section.panels]
    assert len(panels) > 10 and workspace._to_model().spec
    for panel in panels:
        assert keys_shown_by(panel) and keys_shown_by(panel) <= logged


def test_the_csv_logger_has_the_losses(finished_run):
    with (finished_run / "metrics.csv").open() as file:
        losses = [
            float(row["value"]) for row in csv.DictReader(file) if (row["stage"], row["metric"]) == ("student", "loss")
        ]
    assert len(losses) == 6 and losses[-1] < losses[0]
    assert not (finished_run / "wandb").exists()


@pytest.mark.slow
def test_a_run_finishes_offline_when_wandb_is_unreachable(tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
    arguments = [item for item in TINY_RUN if item != "logger=csv"]
    command = [sys.executable, "-m", "rfdistill", "run", *arguments, "logger.timeout=2", f"out={tmp_path}"]
    run = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0 and "W&B (offline)" in run.stderr, run.stderr
    assert read_results_json(tmp_path)["rows"]


@pytest.mark.slow
def test_an_interrupted_run_is_pre_empted_and_its_restart_repeats_no_step(tmp_path):
    (tmp_path / "stopper.py").write_text(
        "import os, signal, lightning\n"
        "class Stopper(lightning.Callback):\n"
        "    def on_train_batch_end(self, trainer, module, *rest):\n"
        f"        if module.step == 8 and not os.path.exists(mark := {str(tmp_path / 'stopped')!r}):\n"
        "            open(mark, 'w'), os.kill(os.getpid(), signal.SIGTERM)\n"
    )
    sizes = [item for item in SMALL_TRAIN if item != "logger=csv"]
    sizes += ["teacher.steps=12", "trainer.log_every=2", "eval.nfe=1"]
    command = [
        "train",
        *sizes,
        f"+callbacks.a._target_={tmp_path}/stopper.py:Stopper",
        f"cache={tmp_path}/cache",
        f"out={tmp_path}/run",
    ]
    with pytest.raises(SystemExit):
        run_cli(*command)
    next(tmp_path.rglob("teacher.ckpt")).unlink()  # as after a kill, which loses the steps since a checkpoint
    time.sleep(1)  # W&B names an offline folder after the second
    run_cli(*command)
    first, second = read_offline_runs(tmp_path)
    history = first.history + second.history
    assert len(first.records_of("preempting")) == 1 and not second.records_of("preempting")
    assert [row["teacher/step"] for row in history if "teacher/loss" in row] == [2, 4, 6, 8, 10, 12]
    assert [row["_step"] for row in history] == list(range(len(history)))


class FakeWandbHandler(BaseHTTPRequestHandler):
    """Answers enough of W&B's GraphQL API to store a project's views."""

    def do_POST(self):
        request, views = json.loads(self.rfile.read(int(self.headers["Content-Length"]))), self.server.views
        data = {"viewer": {"id": "1", "entity": "team", "username": "me"}, "serverInfo": {}}
        if "allViews" in request["query"]:
            data = {"project": {"allViews": {"edges": [{"node": view} for view in views.values()]}}}
        elif "upsertView" in request["query"]:
            variables = request["variables"]
            view = {
                "id": variables.get("id") or str(len(views)),
                "name": variables["name"],
                "displayName": variables["displayName"],
            }
            views[view["id"]], data = view, {"upsertView": {"view": view, "inserted": True}}
        body = json.dumps({"data": data}).encode()
        self.send_response(200)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.mark.slow
def test_saving_the_dashboard_twice_leaves_one(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), FakeWandbHandler) as server:
        server.views = {}
        Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
        addresses = {run_process("dashboard", "entity=team").splitlines()[-1] for _ in range(2)}
        server.shutdown()
    assert len(server.views) == len(addresses) == 1


@pytest.mark.parametrize(("seconds_left", "wait"), [(None, 600), (200, 110), (20, 1)])
def test_the_upload_of_a_model_ends_before_the_jobs_time_limit(seconds_left, wait, monkeypatch, tmp_path):
    if seconds_left:
        monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + seconds_left))
    waits = []
    monkeypatch.setattr(wandb.Artifact, "wait", lambda self, timeout: waits.append(timeout))
    tracker = open_wandb(LoggerSettings("wandb", log_model=True), WandbRunInfo("a", "a", None, "run"), {}, tmp_path)
    tracker._online, finish_timeout = True, tracker._run.settings.finish_timeout
    (tmp_path / "model").mkdir()
    tracker.log_model(tmp_path / "model")
    tracker.close("finished")
    assert waits == [pytest.approx(wait, abs=8)] and finish_timeout == 60
