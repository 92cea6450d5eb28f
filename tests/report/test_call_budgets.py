"""Reports compare methods at one budget of network calls, and show the calls that each really made."""

import csv
import json
import shutil
from types import SimpleNamespace

import pytest
from support.commands import ROOT, read_results_json, run_cli

from rfdistill.flow.sampling import Sampling
from rfdistill.improvement import verdict
from rfdistill.report import improve_page, page
from rfdistill.report.card import render_model_card
from rfdistill.report.tables import build_score_tables
from rfdistill.results.files import Results
from rfdistill.results.methods import single_network_method

STORED = ROOT / "tests/stored/v1-improve/finished"


@pytest.fixture
def record():
    """Return the results.json of an `improve` on a denoiser whose best sampler is Heun's, scored at 4 and 8 calls."""
    saved = read_results_json(STORED)
    template = saved["rows"][0]

    def build_row(method, sampler, nfe, calls, fd):
        scores = {"fd": fd, "fd_vs_best": fd - 8, "fd_vs_best_stderr": 0.1}
        return template | scores | {"method": method, "sampler": sampler, "nfe": nfe, "network_calls": calls}

    saved["rows"] = [
        build_row("teacher", "euler", 4, 4, 10.0),
        build_row("best_sampler", "heun", 2, 3, 8.0),
        build_row("improved", "euler", 4, 4, 4.0),
        build_row("teacher", "euler", 8, 8, 7.0),
        build_row("best_sampler", "heun", 4, 7, 6.0),
        build_row("improved", "euler", 8, 8, 3.0),
        build_row("improved", "heun", 2, 3, 50.0),  # from `evaluate`, with a sampler that it was not made for
    ]
    saved["headline"]["nfe"] = 4
    saved["protocol"]["teacher"]["prediction"] = "data"
    point = build_row("best_sampler", "heun", 8, 15, 5.0) | {"shift": 1, "guidance": 1}
    saved["improve"] |= {"judges": [template["features"]], "curve": [point | {"stderr": 0, "vs_improved_stderr": 0}]}
    return saved


def test_a_sampler_that_makes_fewer_calls_stays_in_its_table(record):
    results = Results.model_validate(record)
    first, second = build_score_tables(results)
    assert "at most 4 network calls" in first.title and "at most 8 network calls" in second.title
    assert [cells[:3] for cells in first.cells[:3]] == [
        ["teacher", "4 Euler steps", "4"],
        ["best_sampler", "2 Heun steps", "3"],
        ["improved", "4 Euler steps", "4"],
    ]
    summary = improve_page.build_summary_table(results)
    assert [cells[:3] for cells in summary.cells[:3]] == [cells[:3] for cells in first.cells[:3]]


def test_the_chart_shows_the_calls_that_were_made(record):
    results = Results.model_validate(record)
    (panel,) = improve_page.build_calls_figure(results, results.improve).panels
    assert {line.name: dict(zip(line.x, line.y, strict=True)) for line in panel.series} == {
        "teacher": {4: 10, 8: 7},
        "best_sampler": {3: 8, 7: 6, 15: 5},
        "improved": {4: 4, 8: 3},
    }


def test_a_sweep_keeps_budgets_apart_and_their_methods_together(record, tmp_path, monkeypatch):
    monkeypatch.setattr(page.Page, "write", lambda *_: None)  # drawing takes seconds
    (tmp_path / "run").mkdir()
    shutil.copy(STORED / "run.json", tmp_path / "run")
    (tmp_path / "run/results.json").write_text(json.dumps(record))
    run_cli("report", f"runs={tmp_path}")
    before, after = (tmp_path / "table.md").read_text().split("at most 4 network calls")
    assert "at most 8 network calls" in before and "6.00 → 3.00" in before and "8.00 → 4.00" in after
    with (tmp_path / "table.csv").open() as file:
        assert [row["network_calls"] for row in csv.DictReader(file) if row["method"] == "best_sampler"] == ["7", "3"]


def test_the_teachers_curve_holds_counted_calls():
    class Estimate(SimpleNamespace):
        def __sub__(self, other):
            return self

    def score_method(method, sampling):
        calls = 7 if sampling.sampler == "heun" else None  # a score that was stored without its count has None
        return {"pixels": SimpleNamespace(fd=1.0, recall=1.0, estimate=Estimate(stderr=0.1), network_calls=calls)}

    run = SimpleNamespace(settings=SimpleNamespace(improve=SimpleNamespace(list_curve_calls=lambda calls: [8])))
    scorer = SimpleNamespace(methods=[single_network_method("improved")], score_method=score_method)
    rows = verdict._score_curve(run, lambda _: Sampling(4, "heun"), scorer, Sampling(4), Sampling(4))
    assert [(row.method, row.network_calls) for row in rows] == [("teacher", 8), ("best_sampler", 7)]


def test_the_card_names_the_users_code_and_the_guided_channels(record):
    assert 'load_model("path/to/model").sample' in render_model_card(Results.model_validate(record))
    record["protocol"]["teacher"] |= {"network": "Net", "call_function": "predict", "guidance_channels": 3}
    card = render_model_card(Results.model_validate(record))
    assert 'load_model("path/to/model", network="path/to/file.py:Net", call="path/to/file.py:predict")' in card
    assert "Guidance applies only to the first 3 channels." in card
