"""What each format version wrote still opens. The folders in `stored/` are never written again."""

import json
import shutil

import pytest
import torch
from support.commands import ROOT, by_method, results, rfdistill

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
