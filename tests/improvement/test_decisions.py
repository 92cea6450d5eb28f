"""Real gains are accepted and chance ones are not, and an outcome claims no more than the samples show."""

import math

import numpy as np
import pytest
import torch

from rfdistill.evaluation.metrics import ReferenceFeatures
from rfdistill.evaluation.uncertainty import Estimate
from rfdistill.flow import keys
from rfdistill.improvement.decisions import Rules

DIMENSION = 8
FEATURE_STDS = torch.linspace(0.5, 2, DIMENSION, dtype=torch.float64)


def draw_features(key, count):
    """Draw `count` feature vectors from the true distribution."""
    return torch.randn(count, DIMENSION, generator=keys.make_generator(key), dtype=torch.float64) * FEATURE_STDS


def build_rules(scores, **options):
    """Return the rules for the judges in `scores`, whose features all have the true distribution."""
    judges = [name for name in scores if name not in ("energy", "metric")]
    variance, examples = float(FEATURE_STDS.square().sum()), len(scores[judges[0]].reference)
    return Rules(dict.fromkeys(judges, variance), options.pop("examples", examples), **options)


def confirm_gain(before, after, candidates=1, independent=()):
    return build_rules(before).confirm(after, before, candidates, independent)


def simulate_confirmations(before, after, trials, images=135):
    """Yield `trials` confirmations between two models, which shift the true features by `before` and by `after`.

    The models share their noise. Each trial draws new noise and a new reference set of `images` images.
    """
    for seed in range(trials):
        reference, noise = (
            ReferenceFeatures(draw_features((seed, "real"), images)),
            draw_features((seed, "noise"), 1000),
        )
        yield confirm_gain(*({"a": reference.estimate_fd(noise + shift, None)} for shift in (before, after)))


def shift_along(axis, length):
    return length * torch.eye(DIMENSION, dtype=torch.float64)[axis]


def test_equally_good_models_are_accepted_at_the_nominal_rate():
    confirmations = list(simulate_confirmations(shift_along(7, 1.0), shift_along(6, -1.0), 600))
    # 2.3% of 600 is 14, with a standard deviation of 3.7.
    assert 4 <= sum(confirmation.accepted for confirmation in confirmations) <= 24
    by_noise_alone = sum(result.fd - result.teacher_fd < -2 * result.fd_change_stderr for result in confirmations)
    assert by_noise_alone > 100


def test_a_real_gain_is_accepted_once_there_are_enough_images():
    before, after = shift_along(7, 1.0), shift_along(6, 0.85)
    inconclusive = [
        confirmation for confirmation in simulate_confirmations(before, after, 60, 60) if confirmation.images_needed
    ]
    assert len(inconclusive) > 20
    assert all(confirmation.images_needed > 120 and not confirmation.accepted for confirmation in inconclusive)
    assert (
        sum(confirmation.accepted for confirmation in simulate_confirmations(before, shift_along(7, 0.5), 20, 1000))
        == 20
    )
    assert {
        (result.accepted, result.images_needed >= 60)
        for result in simulate_confirmations(shift_along(7, 9.0), shift_along(7, 0.0), 5, 20)
    } == {(False, True)}


def test_a_gain_is_rejected_when_one_judge_is_significantly_worse():
    reference, noise = ReferenceFeatures(draw_features(("real",), 2000)), draw_features(("noise",), 2000)
    before, after = (
        {name: reference.estimate_fd(noise + shift_along(0, shift), None) for name, shift in shifts.items()}
        for shifts in ({"a": 3, "b": 1}, {"a": 0.5, "b": 1.5})
    )
    confirmation = confirm_gain(before, after)
    expected = math.sqrt(after["a"].value * after["b"].value / (before["a"].value * before["b"].value))
    assert confirmation.gain == pytest.approx(expected) and confirmation.gain < 0.5 and not confirmation.accepted


def test_three_candidates_together_pass_by_luck_no_more_often_than_one():
    usual = shared = 0
    for seed in range(400):
        reference, noise = ReferenceFeatures(draw_features((seed, "real"), 135)), draw_features((seed, "noise"), 500)
        before, *equals = ({"a": reference.estimate_fd(noise + shift_along(axis, 1.0), None)} for axis in (4, 5, 6, 7))
        usual += any(confirm_gain(before, after).accepted for after in equals)
        shared += any(confirm_gain(before, after, 3).accepted for after in equals)
    assert shared <= 15 < usual  # 2.3% of 400 is 9, with a standard deviation of 3
    assert confirm_gain(before, equals[0]).stderrs == pytest.approx(2)


def test_a_gain_that_the_independent_judge_does_not_see_is_rejected():
    reference, noise = ReferenceFeatures(draw_features(("real",), 2000)), draw_features(("noise",), 2000)
    before, after = (
        {name: reference.estimate_fd(noise + shift_along(0, shift), None) for name, shift in shifts.items()}
        for shifts in ({"relative": 3, "stranger": 1}, {"relative": 0.5, "stranger": 1})
    )
    assert confirm_gain(before, after).accepted
    assert not confirm_gain(before, after, independent=["stranger"]).accepted


def contrast(seed, change, samples=2000, images=1000):
    """Return the outcome of `change(original's samples, other noise)` against an original that is slightly off."""
    reference = ReferenceFeatures(draw_features((seed, "real"), images))
    original, other = (0.95 * draw_features((seed, name), samples) for name in ("noise", "other"))
    before, after = ({"a": reference.estimate_fd(x, None)} for x in (original, change(original, other)))
    floors = {"a": reference.compute_fd(draw_features((seed, "floor"), samples))}
    return build_rules(before, floors=floors, examples=min(samples, images)).contrast(after, before).outcome


@pytest.mark.parametrize(("samples", "images"), [(20, 20), (60, 40), (300, 300), (2000, 1000)])
def test_over_seeds_a_worse_model_is_never_as_good_and_an_unchanged_one_never_better(samples, images):
    def list_outcomes(change):
        return {contrast(seed, change, samples, images) for seed in range(20)}

    assert list_outcomes(lambda x, _: 0.7 * x) <= ({"worse"} if images >= 300 else {"worse", "unknown"})
    assert list_outcomes(lambda x, _: x) == {"as_good" if images >= 30 else "unknown"}
    assert "better" not in list_outcomes(lambda x, other: 0.999 * x + 0.02 * other)


def test_a_model_that_mends_the_originals_error_is_better():
    assert contrast(0, lambda x, _: x / 0.95, 20_000, 20_000) == "better"


def estimate(value, stderr, seed=0, count=400):
    """Return an estimate of about this standard error, whose noise `seed` decides."""
    return Estimate(
        value, torch.zeros(2), stderr * count**0.5 * keys.draw_noise((seed,), range(1), (count,))[0].double()
    )


@pytest.mark.parametrize(
    ("fd", "energy", "outcome", "is_accepted", "is_step_back"),
    [
        (5.0, 1.0, "better", True, False),
        (5.0, 1.03, "worse", False, True),  # no FD makes up for the conditions
        (5.0, 1.009, "unknown", False, False),
        (10.0, 0.9, "better", True, False),
        (20.0, 0.9, "worse", False, False),
        (10.0, 1.0, "as_good", False, False),
        (11.0, 1.0, "unknown", False, True),
    ],
)
def test_the_energy_score_and_the_judges_both_count(fd, energy, outcome, is_accepted, is_step_back):
    before = {"a": estimate(10.0, 0.0), "energy": estimate(1.0, 0.0)}
    after, rules = {"a": estimate(fd, 0.3), "energy": estimate(energy, 0.002)}, build_rules(before)
    assert rules.contrast(after, before).outcome == outcome
    assert (rules.confirm(after, before).accepted, rules.is_step_back(after, before)) == (is_accepted, is_step_back)


@pytest.mark.parametrize(
    ("success", "trials", "margin", "outcome"),
    [
        (0.54, 200, None, "worse"),
        (0.87, 200, None, "unknown"),
        (0.87, 4000, None, "as_good"),
        (0.80, 4000, 0.1, "as_good"),
        (0.97, 4000, None, "better"),
    ],
)
def test_the_users_metric_decides_alone(success, trials, margin, outcome):
    def score(rate, seed):
        wins = -torch.tensor(np.random.default_rng(seed).permutation(trials) < rate * trials).double()
        return Estimate(float(wins.mean()), torch.zeros(2), wins)

    fd = 1.0 if outcome == "worse" else 100.0  # the judge says the opposite
    before, after = (
        {"a": estimate(10.0, 0), "metric": score(0.87, 0)},
        {"a": estimate(fd, 0.1), "metric": score(success, 1)},
    )
    rules = build_rules(before, metric_margin=margin)
    assert rules.contrast(after, before).outcome == outcome
    assert rules.confirm(after, before).accepted == (outcome == "better")


def test_rows_of_one_group_count_as_one():
    generator, groups = np.random.default_rng(0), np.arange(600) // 100
    trials = [torch.tensor(generator.normal(size=6)[groups] + generator.normal(size=600)) for _ in range(2000)]
    estimates = [Estimate(float(rows.mean()), torch.zeros(2), rows) for rows in trials]
    as_rows = np.mean([e.value > 2 * e.stderr for e in estimates])
    as_groups = np.mean([e.value > 2 * e.pool_reference(groups).stderr for e in estimates])
    assert as_rows > 0.3 and as_groups == pytest.approx(0.023, abs=0.01)


@pytest.mark.parametrize(("shift", "is_as_good"), [(1.0, True), (1.3, False)])
def test_a_model_of_fewer_calls_need_only_be_as_good(shift, is_as_good):
    reference, noise = ReferenceFeatures(draw_features(("real",), 500)), draw_features(("noise",), 1000)
    before, after = ({"a": reference.estimate_fd(noise + shift_along(7, length), None)} for length in (1.0, shift))
    rules = build_rules(before)
    assert rules.confirm(after, before, is_cheaper=True).accepted == is_as_good
    assert not rules.confirm(after, before).accepted
