from statistics import fmean

import pytest
from support.commands import refusal, results, rfdistill

from rfdistill.results.selection import filter_rows, group_rows


@pytest.fixture
def study(tmp_path):
    def run(name, *overrides):
        rfdistill("linear", f"study={name}", "logger=csv", f"out={tmp_path}", *overrides)
        assert "<figure" in (tmp_path / "report.html").read_text() and any(tmp_path.glob("figures/*.pdf"))
        return results(tmp_path)["rows"]

    return run


def means(rows, key="risk", **values):
    return {
        name: fmean(row[key] for row in group)
        for (name,), group in group_rows(filter_rows(rows, **values), "method").items()
    }


@pytest.mark.slow
def test_gaussian_reproduces_the_paper(study):
    risk = means(study("gaussian"), part="path", lam=31.6)
    assert [risk["teacher"], risk["sd_oracle"], risk["sd_gcv"]] == pytest.approx([1.67, 1.14, 1.22], abs=0.04)
    assert risk["sd_clipped"] == risk["teacher"] < risk["pd"]


def test_anisotropic_obeys_the_sign_rule_on_both_sides(study):
    rows = filter_rows(study("anisotropic", "seeds=2"), part="sign")
    assert {(row["xi"] > 0, row["slope"] > 0) for row in rows} == {(True, False), (False, True)}


def test_mixture_recovers_the_modes(study):
    rows = study("mixture", "seeds=2", "study.nfe=[32]", "study.lam_count=3")
    risk, sliced = means(rows, part="path", lam=7.5), means(rows, "sliced_w2", part="generation")
    assert risk["pd"] > risk["teacher"] > risk["sd_gcv"] >= risk["sd_oracle"]
    assert sliced["sd_gcv"] < sliced["teacher"] / 5


def test_phase_changes_sign_at_the_teachers_best_penalty(study):
    rows = filter_rows(study("phase", "seeds=1", "study.ratios=[0.2,1.0,2.0]"), part="boundary")
    assert [row["sign_change"] for row in rows] == pytest.approx([row["best_lam"] for row in rows], rel=1e-3)


def test_td_affine_is_no_worse_than_uniform(study):
    rows = study("time_dependent", "seeds=1", "study.lam_count=2", "study.generated=100")
    for group in group_rows(filter_rows(rows, part="path", lam=2.0), "target").values():
        risk = means(group)
        assert risk["sd_time"] <= risk["sd"] < risk["teacher"]


def test_a_penalty_of_zero_is_refused(capsys):
    assert "study.lam=0" in refusal(capsys, "linear", "study.lam=0")
