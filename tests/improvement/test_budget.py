"""The sizes follow the budget, scoring that would take too long is reduced, and what the user set is kept."""

import pytest

from rfdistill.config.compose import compose_config
from rfdistill.config.convert import to_settings
from rfdistill.errors import UserError
from rfdistill.improvement.budget import TIME_LIMIT, Scoring, Speed, divide_budget
from rfdistill.improvement.inputs import build_stages
from rfdistill.settings.experiment import ExperimentSettings


def build_settings(*overrides):
    return to_settings(ExperimentSettings, compose_config("improve", [*overrides, "out=x"], {}, {}))


def fit_to_time(call_seconds, *overrides):
    """Return the scoring of an `improve` for 2 calls on a data set of CIFAR-10's size, and how it fits the time."""
    scoring = Scoring(build_settings(*overrides), Speed(call=call_seconds, judges=0.005), 2, 20, 10_000, 5000)
    return scoring, *scoring.fit_to_time(tuple(override.partition("=")[0] for override in overrides))


def test_a_small_network_keeps_the_default_scoring():
    assert fit_to_time(0.002)[1:3] == ({}, 5000)


@pytest.mark.parametrize("call_seconds", [0.02, 0.05, 0.17])
def test_a_slow_network_fills_most_of_the_time_limit_and_no_more(call_seconds):
    scoring, reduced, validation, seconds = fit_to_time(call_seconds)
    assert 0.7 * TIME_LIMIT < seconds + scoring.with_sizes(reduced, validation).expect_seconds() <= TIME_LIMIT
    assert seconds >= TIME_LIMIT / 3 and reduced["eval.samples"] < 1000


def test_what_the_user_set_is_never_reduced():
    _, reduced, _, seconds = fit_to_time(0.17, "eval.samples=5000")
    assert "eval.samples" not in reduced and seconds == TIME_LIMIT / 3
    assert not any(key.startswith("eval.") for key in fit_to_time(0.17, "eval=published")[1])


@pytest.mark.parametrize(("budget", "unit", "limit"), [("175k", "passes", 175_000), ("5min", "seconds", 300)])
def test_comparing_models_takes_a_small_part_of_a_budget(budget, unit, limit):
    settings, speed = build_settings(f"improve.budget={budget}").improve, Speed(call=0.002, judges=0.005)
    sizes, price = divide_budget(settings, unit, limit, speed, 4, 5000), 4 if unit == "passes" else 0.013
    assert 0.1 * limit < (sizes.finalists * sizes.search_samples + 2 * sizes.confirm_samples) * price < 0.2 * limit
    with pytest.raises(UserError, match="too little to train on"):
        divide_budget(settings, unit, limit / 100, speed, 4, 5000)


@pytest.mark.parametrize(
    ("overrides", "names"),
    [
        (["improve.budget=3000"], ["solver", "paths", "matching"]),
        (["improve.corrections=[matching,solver]"], ["solver", "matching"]),
        (["improve.directions=[short]"], ["directions", "solver", "paths", "matching"]),
        (["improve.stages=[{_target_:rfdistill.stages.Finetune}]"], ["finetune"]),
    ],
)
def test_the_settings_name_the_stages_and_the_budget_does_not(overrides, names):
    assert [stage.name for stage in build_stages(build_settings(*overrides).improve)] == names
