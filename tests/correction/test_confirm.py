"""`confirm_gain` accepts real gains, and accepts chance differences no more often than it should."""

import math

import pytest
import torch

from rfdistill.correction.confirm import confirm_gain, count_required_stderrs
from rfdistill.evaluation.metrics import ReferenceFeatures
from rfdistill.flow import keys

DIMENSION = 8
FEATURE_STDS = torch.linspace(0.5, 2, DIMENSION, dtype=torch.float64)


def draw_features(key, count):
    """Draw `count` feature vectors from the true distribution."""
    return torch.randn(count, DIMENSION, generator=keys.make_generator(key), dtype=torch.float64) * FEATURE_STDS


def simulate_confirmations(before, after, trials, images=135):
    """Yield `trials` confirmations between two models, which shift the true features by `before` and by `after`.

    The models share their noise. Each trial draws new noise and a new reference set of `images` images.
    """
    for seed in range(trials):
        reference, noise = (
            ReferenceFeatures(draw_features((seed, "real"), images)),
            draw_features((seed, "noise"), 1000),
        )
        yield confirm_gain(
            *({"a": reference.estimate_fd(noise + shift, None)} for shift in (before, after)), 2 * images
        )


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
    confirmation = confirm_gain(before, after, 4000)
    expected = math.sqrt(after["a"].value * after["b"].value / (before["a"].value * before["b"].value))
    assert confirmation.gain == pytest.approx(expected) and confirmation.gain < 0.5 and not confirmation.accepted


def test_three_candidates_together_pass_by_luck_no_more_often_than_one():
    usual = shared = 0
    for seed in range(400):
        reference, noise = ReferenceFeatures(draw_features((seed, "real"), 135)), draw_features((seed, "noise"), 500)
        before, *equals = ({"a": reference.estimate_fd(noise + shift_along(axis, 1.0), None)} for axis in (4, 5, 6, 7))
        usual += any(confirm_gain(before, after, 270).accepted for after in equals)
        shared += any(confirm_gain(before, after, 270, count_required_stderrs(3)).accepted for after in equals)
    assert shared <= 15 < usual  # 2.3% of 400 is 9, with a standard deviation of 3
    assert count_required_stderrs(1) == pytest.approx(2)


def test_a_gain_that_the_independent_judge_does_not_see_is_rejected():
    reference, noise = ReferenceFeatures(draw_features(("real",), 2000)), draw_features(("noise",), 2000)
    before, after = (
        {name: reference.estimate_fd(noise + shift_along(0, shift), None) for name, shift in shifts.items()}
        for shifts in ({"relative": 3, "stranger": 1}, {"relative": 0.5, "stranger": 1})
    )
    assert confirm_gain(before, after, 4000).accepted
    assert not confirm_gain(before, after, 4000, independent=["stranger"]).accepted
