import math

import pytest
import torch
from support.samples import data_settings

from rfdistill.correction.confirm import confirm_gain
from rfdistill.data.sources import load_splits
from rfdistill.evaluation.copying import measure_copying
from rfdistill.evaluation.metrics import ReferenceFeatures
from rfdistill.flow import keys
from rfdistill.storage.cache import Cache

DIMENSION = 8
SPREADS = torch.linspace(0.5, 2, DIMENSION, dtype=torch.float64)


def cloud(key, count):
    return torch.randn(count, DIMENSION, generator=keys.make_generator(key), dtype=torch.float64) * SPREADS


def verdicts(before, after, trials, images=135):
    """Two models, each a shift of the truth, on common noise. The reference is drawn anew each time."""
    for seed in range(trials):
        reference, noise = ReferenceFeatures(cloud((seed, "real"), images)), cloud((seed, "noise"), 1000)
        yield confirm_gain(
            *({"a": reference.estimate_fd(noise + shift, None)} for shift in (before, after)), 2 * images
        )


def along(axis, length):
    return length * torch.eye(DIMENSION, dtype=torch.float64)[axis]


def test_with_no_true_difference_it_accepts_at_the_nominal_rate():
    found = list(verdicts(along(7, 1.0), along(6, -1.0), 600))
    # 2.3% of 600 is 14, with a deviation of 3.7.
    assert 4 <= sum(verdict.accepted for verdict in found) <= 24
    by_noise_alone = sum(v.fd - v.teacher_fd < -2 * v.fd_change_stderr for v in found)
    assert by_noise_alone > 100


def test_a_real_gain_is_accepted_once_there_are_as_many_images_as_it_asks_for():
    before, after = along(7, 1.0), along(6, 0.85)
    few = [verdict for verdict in verdicts(before, after, 60, 60) if verdict.images_needed]
    assert len(few) > 20 and all(verdict.images_needed > 120 and not verdict.accepted for verdict in few)
    assert sum(verdict.accepted for verdict in verdicts(before, along(7, 0.5), 20, 1000)) == 20
    assert {(v.accepted, v.images_needed >= 60) for v in verdicts(along(7, 9.0), along(7, 0.0), 5, 20)} == {
        (False, True)
    }


def test_a_gain_that_one_judge_clearly_pays_for_is_refused():
    reference, noise = ReferenceFeatures(cloud(("real",), 2000)), cloud(("noise",), 2000)
    before, after = (
        {name: reference.estimate_fd(noise + along(0, shift), None) for name, shift in shifts.items()}
        for shifts in ({"a": 3, "b": 1}, {"a": 0.5, "b": 1.5})
    )
    found = confirm_gain(before, after, 4000)
    expected = math.sqrt(after["a"].value * after["b"].value / (before["a"].value * before["b"].value))
    assert found.gain == pytest.approx(expected) and found.gain < 0.5 and not found.accepted


def test_copies_are_found_and_blur_is_not_taken_for_them(tmp_path):
    splits = load_splits(data_settings(), Cache(tmp_path))
    fresh, seen = splits.validation.read()[0], splits.train[:270].read()[0]
    jitter = torch.randint(-9, 10, seen.shape, generator=keys.make_generator((0,)))
    samples = {
        "fresh": fresh,
        "copies": (seen + jitter).clamp(0, 255).byte(),
        "blurred": (fresh / 2 + fresh.float().mean(0) / 2).byte(),
    }
    found = measure_copying(samples, splits.train, splits.test, torch.device("cpu"))
    assert found["fresh"].distance == pytest.approx(1, abs=0.05) and found["copies"].distance < 0.2
    assert found["copies"].share == 1 and max(found[name].share for name in ("fresh", "blurred")) < 0.09
