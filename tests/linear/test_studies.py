"""`rfdistill linear` reproduces the findings of the paper's linear studies."""

from statistics import fmean

import pytest
from support.commands import capture_error, read_results_json, run_cli

from rfdistill.results.selection import filter_rows, group_rows


@pytest.fixture
def run_study(tmp_path):
    """Return a function that runs a study, checks that it drew its figures, and returns its rows."""

    def run(name, *overrides):
        run_cli("linear", f"study={name}", "logger=csv", f"out={tmp_path}", *overrides)
        assert "<figure" in (tmp_path / "report.html").read_text() and any(tmp_path.glob("figures/*.pdf"))
        return read_results_json(tmp_path)["rows"]

    return run


def mean_by_method(rows, key="risk", **values):
    """Return each method's mean of the column `key`, over the rows that have these `values`."""
    return {
        name: fmean(row[key] for row in group)
        for (name,), group in group_rows(filter_rows(rows, **values), "method").items()
    }


@pytest.mark.slow
def test_the_gaussian_study_reproduces_the_paper(run_study):
    risk = mean_by_method(run_study("gaussian"), part="path", lam=31.6)
    assert [risk["teacher"], risk["sd_oracle"], risk["sd_gcv"]] == pytest.approx([1.67, 1.14, 1.22], abs=0.04)
    assert risk["sd_clipped"] == risk["teacher"] < risk["pd"]


def test_the_anisotropic_study_obeys_the_sign_rule_on_both_sides(run_study):
    rows = filter_rows(run_study("anisotropic", "seeds=2"), part="sign")
    assert {(row["xi"] > 0, row["slope"] > 0) for row in rows} == {(True, False), (False, True)}


def test_the_mixture_study_recovers_the_modes(run_study):
    rows = run_study("mixture", "seeds=2", "study.nfe=[32]", "study.lam_count=3")
    risk, sliced = mean_by_method(rows, part="path", lam=7.5), mean_by_method(rows, "sliced_w2", part="generation")
    assert risk["pd"] > risk["teacher"] > risk["sd_gcv"] >= risk["sd_oracle"]
    assert sliced["sd_gcv"] < sliced["teacher"] / 5


def test_the_phase_study_changes_sign_at_the_teachers_best_penalty(run_study):
    rows = filter_rows(run_study("phase", "seeds=1", "study.ratios=[0.2,1.0,2.0]"), part="boundary")
    assert [row["sign_change"] for row in rows] == pytest.approx([row["best_lam"] for row in rows], rel=1e-3)


def test_time_dependent_xi_is_no_worse_than_constant_xi(run_study):
    rows = run_study("time_dependent", "seeds=1", "study.lam_count=2", "study.generated=100")
    for group in group_rows(filter_rows(rows, part="path", lam=2.0), "target").values():
        risk = mean_by_method(group)
        assert risk["sd_time"] <= risk["sd"] < risk["teacher"]


def test_a_penalty_of_zero_is_refused(capsys):
    assert "study.lam=0" in capture_error(capsys, "linear", "study.lam=0")
