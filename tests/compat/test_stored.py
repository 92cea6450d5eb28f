"""What each format version wrote still opens. The folders in `tests/stored/` are never written again."""

import json
import shutil

import pytest
import torch
import yaml
from support.commands import ROOT, capture_error, read_all_files, read_results_json, rows_by_method, run_cli

from rfdistill import load_model
from rfdistill.compat.upgrade import upgrade_job
from rfdistill.runs.job import Job

VERSIONS = sorted((ROOT / "tests/stored").glob("v?"))


@pytest.fixture(params=VERSIONS, ids=lambda path: path.name)
def stored_runs(request, tmp_path, monkeypatch):
    """Return a copy of the `finished` and `interrupted` runs that one format version wrote."""
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(request.param, tmp_path / "stored")


def test_an_exported_model_gives_the_samples_it_gave(stored_runs):
    expected = torch.tensor(json.loads((stored_runs / "samples.json").read_text()))
    assert (load_model(stored_runs / "finished/model").sample(2) - expected).abs().max() <= 1


def test_a_finished_run_is_scored_again_and_reported(stored_runs):
    before = read_results_json(stored_runs / "finished")["rows"]
    run_cli("evaluate", f"run={stored_runs}/finished", "eval.nfe=3", "logger=csv")
    after = read_results_json(stored_runs / "finished")["rows"]
    assert after[: len(before)] == before and len(after) == 2 * len(before)
    run_cli("report", f"runs={stored_runs}")
    assert "| 0.35 | 1 |" in (stored_runs / "table.md").read_text()


def test_an_interrupted_run_continues_from_its_checkpoint(stored_runs, capsys):
    run_cli("run", *(stored_runs / "overrides.txt").read_text().split(), f"out={stored_runs}/interrupted")
    assert "Continuing from step 2" in capsys.readouterr().err
    resumed, straight = (rows_by_method(stored_runs / name)["sd"]["risk"] for name in ("interrupted", "finished"))
    assert resumed == pytest.approx(straight, rel=1e-3)


@pytest.fixture
def stored_improve(tmp_path, monkeypatch):
    """Return a copy of the `finished` and `interrupted` runs of `improve` that format version 1 wrote."""
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(ROOT / "tests/stored/v1-improve", tmp_path / "stored")


def read_upgraded_overrides(folder):
    """Return the overrides that made a stored `improve`, without the keys that the changelog says to leave out."""
    removed = tuple(f"improve.{key}" for key in ("short", "self_sample", "fold", "search_trials", "own_samples"))
    return [word for word in (folder / "overrides.txt").read_text().split() if not word.startswith(removed)]


def test_a_finished_improve_is_shown_scored_again_and_sampled(stored_improve, capsys):
    out, before = stored_improve / "finished", read_results_json(stored_improve / "finished")
    run_cli("improve", *read_upgraded_overrides(stored_improve), f"out={out}")
    assert "lowered Feature-FD from 1.33 to 1.21" in capsys.readouterr().out
    run_cli("evaluate", f"run={out}", "eval.nfe=3", "logger=csv")
    after = read_results_json(out)
    assert after["rows"][:3] == before["rows"] and len(after["rows"]) == 6 and after["improve"] == before["improve"]
    assert load_model(out).sample(2).shape == (2, 1, 8, 8)


@pytest.mark.parametrize("version", ["v1", "v3"])
@pytest.mark.slow
def test_an_interrupted_improve_keeps_its_files_and_goes_on_with_todays_recipe(version, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    stored = shutil.copytree(ROOT / f"tests/stored/{version}-improve", tmp_path / "stored")
    out, budget = stored / "interrupted", ["improve.budget=3000", "improve.control=false", "improve.curve=[]"]
    kept = {name: read_all_files(out / name) for name in ("teacher", "checkpoints", "stages")}
    run_cli("improve", *read_upgraded_overrides(stored), *budget, "teacher.nfe=4", f"out={out}")
    assert all(files.items() <= read_all_files(out / name).items() for name, files in kept.items())
    assert "Training the teacher" not in capsys.readouterr().err
    assert read_results_json(out)["improve"]["corrections"][-2:] == ["paths", "matching"]
    resumed, straight = (rows_by_method(stored / name) for name in ("interrupted", "finished"))
    assert resumed["teacher"]["fd"] == pytest.approx(straight["teacher"]["fd"], rel=0.01) and "original" in resumed


def test_an_improve_of_version_3_is_scored_again_with_the_sampler_that_it_found(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored = shutil.copytree(ROOT / "tests/stored/v3-improve/finished", tmp_path / "stored")
    run_cli("evaluate", f"run={stored}", "eval.nfe=3", "logger=csv")
    assert rows_by_method(stored, nfe=3)["best_sampler"]["start"] == 0


@pytest.mark.slow
def test_an_improve_of_version_5_is_sampled_scored_again_and_continued(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    stored = shutil.copytree(ROOT / "tests/stored/v5-improve", tmp_path / "stored")
    expected, straight = json.loads((stored / "samples.json").read_text()), rows_by_method(stored / "finished")
    assert (load_model(stored / "finished").sample(2) - torch.tensor(expected)).abs().max() <= 1
    run_cli("evaluate", f"run={stored}/finished", "eval.samples=30", "logger=csv")
    assert rows_by_method(stored / "finished", samples=30).keys() == straight.keys()
    run_cli("improve", *read_upgraded_overrides(stored), f"out={stored}/interrupted")
    assert "Continuing from step" in capsys.readouterr().err
    resumed = rows_by_method(stored / "interrupted")
    assert resumed["improved"]["fd"] == pytest.approx(straight["improved"]["fd"], rel=0.05)


@pytest.mark.parametrize("stored_runs", VERSIONS[:2], indirect=True, ids=["v1", "v2"])
def test_a_run_keeps_its_recipe_although_its_preset_has_changed(stored_runs, tmp_path, capsys):
    (tmp_path / "experiment").mkdir()
    guidance = "guidance_channels: 1, guidance_interval: [0.3, 1], guidance_per_step: true"
    changed_preset = f"teacher: {{zero_init: true, lr: 5.0e-3, {guidance}}}\n"
    changed_preset += "student: {optimizer: muon, lr: 6.0e-3}"
    (tmp_path / "experiment/moved.yaml").write_text(f"# @package _global_\ndefaults: [digits]\n{changed_preset}\n")
    overrides = [
        *(stored_runs / "overrides.txt").read_text().split(),
        "experiment=moved",
        f"out={stored_runs}/interrupted",
    ]
    run_cli("run", *overrides, "--config-dir", tmp_path)
    stderr = capsys.readouterr().err
    assert "Continuing from step 2" in stderr and "teacher.guidance_interval=null" in stderr
    assert read_results_json(stored_runs / "interrupted")["protocol"]["teacher"]["guidance_interval"] is None
    resumed, straight = (rows_by_method(stored_runs / name)["sd"]["risk"] for name in ("interrupted", "finished"))
    assert resumed == pytest.approx(straight, rel=1e-3)


@pytest.mark.parametrize("stored_runs", VERSIONS[:2], indirect=True, ids=["v1", "v2"])
def test_resuming_with_a_setting_that_the_run_began_without_is_refused(stored_runs, capsys):
    overrides = [*(stored_runs / "overrides.txt").read_text().split(), f"out={stored_runs}/interrupted"]
    assert "with teacher.zero_init=False" in capture_error(capsys, "run", *overrides, "teacher.zero_init=true")
    assert "with teacher.guidance_channels=null" in capture_error(
        capsys, "run", *overrides, "teacher.guidance_channels=1"
    )


@pytest.mark.parametrize(("identity", "min_gap"), [({}, None), ({"teacher.steps": 4}, 0.1)], ids=["loaded", "trained"])
def test_an_old_run_loses_its_presets_guidance_and_never_names_code(tmp_path, identity, min_gap):
    stored = {"network": "theirs.py:Net", "args": {"width": 1}, "call": "theirs.py:call", "min_gap": 0.1}
    (tmp_path / "config.yaml").write_text(yaml.safe_dump({"teacher": stored}))
    (tmp_path / "run.json").write_text(json.dumps({"format_version": 2, "identity": identity}))
    code = {"network": "mine.py:Net", "args": {"width": 2}, "call": None}
    job = Job("run", {"teacher": json.loads(json.dumps(code)) | {"min_gap": None, "guidance_channels": 3}}, tmp_path)
    teacher = upgrade_job(job, "run").config["teacher"]
    assert {key: teacher[key] for key in code} == code
    assert (teacher["guidance_channels"], teacher["min_gap"]) == (None, min_gap)


def test_a_run_that_records_its_guidance_is_not_upgraded(tmp_path):
    identity = dict.fromkeys(f"teacher.guidance_{name}" for name in ("channels", "interval", "per_step"))
    (tmp_path / "run.json").write_text(json.dumps({"format_version": 2, "identity": identity}))
    assert upgrade_job(Job("run", {"teacher": {"guidance_channels": 3}}, tmp_path), "run") is None
