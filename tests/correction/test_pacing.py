"""Defaults that would take too long are reduced, and what the user set is kept."""

import pytest

from rfdistill.config.compose import compose_config
from rfdistill.config.convert import to_settings
from rfdistill.correction import plan
from rfdistill.correction.budget import default_passes
from rfdistill.correction.pacing import TIME_LIMIT, Workload
from rfdistill.flow.sampling import Sampling
from rfdistill.settings.experiment import ExperimentSettings


def build_workload(pass_seconds, *overrides):
    """Return the work of an `improve` for 2 calls on a data set of CIFAR-10's size."""
    settings = to_settings(ExperimentSettings, compose_config("improve", [*overrides, "out=x"], {}, {}))
    corrections = plan.select_corrections(settings.improve, Sampling(2), is_sampler_free=True)
    typed_keys = tuple(override.partition("=")[0] for override in overrides)
    return Workload(settings, Sampling(2), corrections, (pass_seconds, 0.01), 10_000, 5000, typed_keys)


def test_a_small_network_keeps_the_defaults():
    budget = build_workload(0.002).plan()
    assert (budget.passes, budget.reduced, budget.validation_images) == (139_000, None, None)
    assert budget.corrections == ["solver", "paths", "matching"]


@pytest.mark.parametrize("pass_seconds", [0.012, 0.02, 0.17, 0.4])
def test_a_slow_network_fills_most_of_the_time_limit_and_no_more(pass_seconds):
    workload = build_workload(pass_seconds)
    budget = workload.plan()
    assert 0.7 * TIME_LIMIT < workload.expect_seconds(budget) <= TIME_LIMIT
    assert budget.passes * pass_seconds > TIME_LIMIT / 5 and budget.reduced["eval.samples"] < 1000
    assert ("matching" in budget.corrections) == (pass_seconds < 0.1)


def test_the_scoring_gives_way_before_the_model_does():
    budget = build_workload(0.012).plan()
    assert budget.reduced["eval.reference"] / 10_000 < 0.9 * budget.passes / 139_000


def test_what_the_user_set_is_never_reduced():
    assert build_workload(0.4, "improve.budget=139000").plan().reduced is None
    budget = build_workload(0.17, "eval.samples=5000", "improve.control=true").plan()
    assert not {"eval.samples", "improve.control"} & budget.reduced.keys() and budget.seconds >= TIME_LIMIT / 3
    assert not any(key.startswith("eval.") for key in build_workload(0.17, "eval=published").plan().reduced)


def test_the_default_budget_grows_more_slowly_after_four_calls():
    assert [default_passes(calls) for calls in (1, 4, 16, 32, 100)] == [121_000, 175_000, 259_000, 371_000, 371_000]
