"""What each format version wrote still opens. The folders in `stored/` are never written again."""

import json
import shutil

import pytest
import torch
from support.commands import ROOT, by_method, refusal, results, rfdistill

from rfdistill import load_model

VERSIONS = sorted((ROOT / "tests/stored").glob("v?"))


@pytest.fixture(params=VERSIONS, ids=lambda path: path.name)
def stored(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(request.param, tmp_path / "stored")


def test_an_exported_model_gives_the_samples_it_gave(stored):
    expected = torch.tensor(json.loads((stored / "samples.json").read_text()))
    assert (load_model(stored / "finished/model").sample(2) - expected).abs().max() <= 1


def test_a_finished_run_is_scored_again_and_reported(stored):
    before = results(stored / "finished")["rows"]
    rfdistill("evaluate", f"run={stored}/finished", "eval.nfe=3", "logger=csv")
    after = results(stored / "finished")["rows"]
    assert after[: len(before)] == before and len(after) == 2 * len(before)
    rfdistill("report", f"runs={stored}")
    assert "| 0.35 | 1 |" in (stored / "table.md").read_text()


def test_an_interrupted_run_continues_from_its_checkpoint(stored, capsys):
    rfdistill("run", *(stored / "overrides.txt").read_text().split(), f"out={stored}/interrupted")
    assert "Continuing from step 2" in capsys.readouterr().err
    resumed, straight = (by_method(stored / name)["sd"]["risk"] for name in ("interrupted", "finished"))
    assert resumed == pytest.approx(straight, rel=1e-3)


@pytest.fixture
def stored_improve(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(ROOT / "tests/stored/v1-improve", tmp_path / "stored")


def test_a_finished_improve_is_shown_scored_again_and_sampled(stored_improve, capsys):
    out, before = stored_improve / "finished", results(stored_improve / "finished")
    rfdistill("improve", *(stored_improve / "overrides.txt").read_text().split(), f"out={out}")
    assert "lowered Feature-FD from 1.33 to 1.21" in capsys.readouterr().out
    rfdistill("evaluate", f"run={out}", "eval.nfe=3", "logger=csv")
    after = results(out)
    assert after["rows"][:3] == before["rows"] and len(after["rows"]) == 6 and after["improve"] == before["improve"]
    assert load_model(out).sample(2).shape == (2, 1, 8, 8)


def test_an_interrupted_improve_keeps_its_trials_and_ends_as_it_would_have(stored_improve, capsys):
    out = stored_improve / "interrupted"
    rfdistill("improve", *(stored_improve / "overrides.txt").read_text().split(), f"out={out}")
    said = capsys.readouterr().err
    assert "Continuing from step 10" in said and "Training the folded" not in said
    resumed, straight = (results(stored_improve / name)["improve"] for name in ("interrupted", "finished"))
    kept = [[trial["search"], trial["xi"], trial["fd"]] for trial in straight["trials"]][1:8]
    assert all(trial in [[t["search"], t["xi"], t["fd"]] for t in resumed["trials"]] for trial in kept)
    assert resumed["xi"] == straight["xi"] and resumed["candidate"] == straight["candidate"]
    fds = [by_method(stored_improve / name)["improved"]["fd"] for name in ("interrupted", "finished")]
    assert fds[0] == pytest.approx(fds[1], rel=0.01)


def test_a_run_keeps_its_recipe_although_its_preset_has_moved_on(stored, tmp_path, capsys):
    (tmp_path / "experiment").mkdir()
    moved = "teacher: {zero_init: true, lr: 5.0e-3}\nstudent: {optimizer: muon, lr: 6.0e-3}"
    (tmp_path / "experiment/moved.yaml").write_text(f"# @package _global_\ndefaults: [digits]\n{moved}\n")
    overrides = [*(stored / "overrides.txt").read_text().split(), "experiment=moved", f"out={stored}/interrupted"]
    rfdistill("run", *overrides, "--config-dir", tmp_path)
    assert "Continuing from step 2" in capsys.readouterr().err
    resumed, straight = (by_method(stored / name)["sd"]["risk"] for name in ("interrupted", "finished"))
    assert resumed == pytest.approx(straight, rel=1e-3)


def test_a_choice_that_a_run_began_without_is_refused(stored, capsys):
    overrides = [*(stored / "overrides.txt").read_text().split(), f"out={stored}/interrupted"]
    assert "with teacher.zero_init=False" in refusal(capsys, "run", *overrides, "teacher.zero_init=true")
