"""A user's model gets nothing of the demo unless they ask, and a run's folder is named by what decides its result."""

import json
import shutil

import pytest
import yaml
from support.commands import ROOT, capture_error, run_cli
from support.hydra_config import compose_settings

from rfdistill.cli import dispatch


@pytest.fixture
def plan(tmp_path, monkeypatch):
    """Return a function that gives the job and the settings of each run that a command line would start."""
    started = []

    class Command:
        @staticmethod
        def main(job, settings):
            started.append((job, settings))

    def run(line):
        started.clear()
        run_cli(*line.split())
        return started[0] if len(started) == 1 else list(started)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(dispatch, "_import_command", lambda command: Command)
    (tmp_path / "a.pt").touch()
    return run


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ("", ("digits", 0.35, 2e-3)),
        ("student.lora=4", ("digits", 0.35, None)),
        ("teacher.path=a.pt data=digits", ("digits", 1, None)),
        ("teacher.path=a.pt family=torchcfm_cifar10", ("cifar10", 1, None)),
        ("teacher.path=a.pt experiment=digits student.lr=0.01", ("digits", 0.35, 0.01)),
    ],
)
def test_only_the_demo_is_scaled_and_has_its_own_rate(overrides, expected):
    settings = compose_settings("run", *overrides.split())
    assert (settings.data.name, settings.scale, settings.student.lr) == expected


def test_a_loaded_teacher_needs_its_data_unless_its_run_trained_it(plan, tmp_path, capsys):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text("# @package _global_\nteacher: {path: a.pt}")
    for line in ("improve teacher.path=a.pt", "run teacher.path=a.pt family=sit", "run experiment=mine -cd ."):
        assert "add data=folder" in capture_error(capsys, *line.split())
    run = shutil.copytree(ROOT / "tests/stored/v4/finished", tmp_path / "demo")
    config = yaml.safe_load((run / "config.yaml").read_text())
    config["data"] |= {"name": "folder", "root": "/my/images", "split_seed": 3}
    (run / "config.yaml").write_text(yaml.safe_dump(config))
    data = plan("improve teacher.path=demo/teacher data.validation=9")[1].data
    assert (data.name, data.root, data.split_seed, data.validation) == ("folder", "/my/images", 3, 9)
    (run / "run.json").write_text(json.dumps({"format_version": 4, "identity": {}}))  # as if it had loaded its teacher
    assert "add data=folder" in capture_error(capsys, "improve", "teacher.path=demo/teacher")


def test_the_default_folder_follows_the_result_and_not_its_spelling_or_speed(plan, tmp_path):
    def name(overrides):
        return plan(f"improve data=folder {overrides}")[0].out

    first = name("teacher.path=a.pt data.root=x eval.nfe=2 data.conditions={a:a,b:b}")
    respelt = f"data.conditions={{b:b,a:a}} eval.nfe=[2e0] seed=0 data.root={tmp_path}/y/../x/ teacher.path=./a.pt"
    assert name(f"{respelt} eval.batch_size=7 improve.budget=1h trainer.accumulate=2 logger=none") == first
    others = {name(f"{respelt} {change}") for change in ("teacher.path=b.pt", "data.root=y", "teacher.weights=ema")}
    assert len(others | {first}) == 4


def test_a_sweeps_jobs_share_one_folder_when_it_grows(plan):
    jobs = plan("run -m seed=0,1") + plan("run -m seed=0,1,2 eval.batch_size=7")
    assert len({job.out.parent for job, _ in jobs}) == 1 and len({job.out for job, _ in jobs}) == 3


def test_a_released_run_is_found_and_keeps_the_demos_values_that_it_began_with(plan, tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/v4/interrupted", tmp_path / "runs/run-cbc9417b")
    job, settings = plan("run teacher.path=a.pt")
    assert job.out.resolve() == folder
    assert (settings.data.name, settings.scale, settings.student.scale) == ("digits", 0.35, 0.35)
    assert settings.student.lr == 2e-3


def test_our_network_takes_its_conditions_by_name_or_as_its_run_began(plan, tmp_path):
    line = "train data=folder data.root=x out=run data.conditions="
    assert list(plan(line + "{b:b,a:a}")[1].data.conditions) == ["a", "b"]
    (tmp_path / "run").mkdir()
    (tmp_path / "run/config.yaml").write_text("data: {conditions: {b: b, a: a}}")
    assert list(plan(line + "{a:a,b:b}")[1].data.conditions) == ["b", "a"]
