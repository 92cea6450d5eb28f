"""FD, KID, precision and recall agree with their references, and the standard errors with repeated draws."""

import math

import numpy as np
import pytest
import scipy.linalg
import torch
from torch_fidelity import metric_fid, metric_kid, metric_prc

from rfdistill.evaluation import metrics
from rfdistill.evaluation.metrics import ReferenceFeatures, small_sample_warning
from rfdistill.flow import keys


def draw_normal(seed, count, dimension):
    return torch.randn(count, dimension, generator=keys.make_generator((seed,)), dtype=torch.float64)


def test_fd_is_the_textbook_formula():
    a, b = draw_normal(0, 200, 6) * 2 + 1, draw_normal(1, 300, 6) @ draw_normal(2, 6, 6)
    A, B = np.cov(a.T), np.cov(b.T)
    expected = float((a.mean(0) - b.mean(0)).square().sum()) + np.trace(A + B - 2 * scipy.linalg.sqrtm(A @ B).real)
    assert ReferenceFeatures(b).compute_fd(a) == pytest.approx(expected)


def test_precision_and_recall_are_the_right_way_round():
    scores = ReferenceFeatures(draw_normal(0, 300, 2)).compute_kid_precision_recall(
        0.1 * draw_normal(1, 300, 2), kid_subsets=2
    )
    assert scores["precision"] > 0.9 > 0.2 > scores["recall"]


@pytest.mark.parametrize(("count", "dimension", "shift"), [(400, 16, 0.3), (400, 16, 0.05), (60, 100, 0.3)])
def test_standard_errors_match_repeated_noise_seeds(count, dimension, shift):
    centres, labels = 2 * draw_normal("centres", 4, dimension), torch.arange(count) % 4
    reference = ReferenceFeatures((centres.repeat(500, 1) + draw_normal("real", 2000, dimension)).relu())
    values, stderrs = [], []
    for seed in range(100):
        noise = draw_normal(seed, count, dimension)
        a, b = ((centres[labels] + width * noise + shift).relu() for width in (1.0, 0.85))
        a, b = (reference.estimate_fd(x, labels) for x in (a, b))
        values.append([a.value, (b - a).value])
        stderrs.append([a.noise_stderr, (b - a).noise_stderr])
    ratios = np.mean(stderrs, 0) / np.std(values, 0, ddof=1)
    # Near the floor the delta method errs on the safe side.
    assert ((ratios > 0.8) & (ratios < 1.6)).all(), ratios


@pytest.mark.parametrize("features", [draw_normal(0, 37, 512), draw_normal(0, 4, 512), torch.zeros(37, 512)])
def test_few_or_identical_samples_give_real_numbers_and_a_warning(features):
    reference = ReferenceFeatures(draw_normal(1, 50, 512).float())
    scores = reference.compute_kid_precision_recall(features.float(), kid_subsets=2)
    estimate = reference.estimate_fd(features, torch.arange(len(features)) % 10)
    scores |= {"fd": estimate.value, "stderr": estimate.stderr}
    assert all(isinstance(value, float) and math.isfinite(value) for value in scores.values())
    assert "KID" in small_sample_warning(len(features), 50, 512)
    assert small_sample_warning(2000, 10_000, 512) is None


@pytest.mark.parametrize(("count", "dimension"), [(700, 40), (1100, 8), (30, 64), (2600, 40)])
def test_every_score_matches_torch_fidelity(count, dimension, monkeypatch):
    monkeypatch.setattr(metrics, "_TILE", 256)
    mixing = draw_normal("mixing", dimension, dimension)
    a, b = (
        (1.1 * draw_normal(0, count, dimension) @ mixing + 0.2).relu().float(),
        (draw_normal(1, 1200, dimension) @ mixing).relu().float(),
    )
    statistics = (metric_fid.fid_features_to_statistics(part.double()) for part in (a, b))
    kid = metric_kid.kid_features_to_metric(
        a.double(), b.double(), kid_subsets=3, kid_subset_size=min(count, 1000), verbose=False
    )
    coverage = metric_prc.prc_features_to_metric(a, b, verbose=False)
    expected = {
        "fd": metric_fid.fid_statistics_to_metric(*statistics, verbose=False)["frechet_inception_distance"],
        "kid": kid["kernel_inception_distance_mean"],
        **{name: coverage[name] for name in ("precision", "recall")},
    }
    reference = ReferenceFeatures(b)
    assert {"fd": reference.compute_fd(a), **reference.compute_kid_precision_recall(a, 3)} == pytest.approx(
        expected, rel=1e-6
    )


def test_influences_are_the_derivatives_of_fd():
    a, b = draw_normal(0, 4000, 3) * 2 + 1, draw_normal(1, 4000, 3) @ draw_normal(2, 3, 3)
    estimate = ReferenceFeatures(b).estimate_fd(a, None)
    leave_one_out = [
        [
            ReferenceFeatures(b).compute_fd(a[torch.arange(4000) != i]),
            ReferenceFeatures(b[torch.arange(4000) != i]).compute_fd(a),
        ]
        for i in range(5)
    ]
    influences = torch.stack([estimate.samples[:5], estimate.reference[:5]], 1)
    torch.testing.assert_close(
        3999 * (estimate.value - torch.tensor(leave_one_out, dtype=torch.float64)), influences, atol=0.03, rtol=0.01
    )


@pytest.mark.parametrize("seed", range(5))
def test_with_few_samples_shrunken_ones_beat_the_truth_until_that_bias_is_removed(seed):
    generator, deviations = torch.Generator().manual_seed(seed), torch.arange(1.0, 401) ** -0.25
    real, as_many, true = (deviations * torch.randn(count, 400, generator=generator) for count in (500, 60, 60))
    reference, shrunken = ReferenceFeatures(real), 0.7 * true
    assert reference.compute_fd(shrunken) < reference.compute_fd(true)
    of_true, of_shrunken = (
        reference.compute_fd(rows) + reference.measure_shrinkage_bias(rows, as_many) for rows in (true, shrunken)
    )
    assert of_shrunken - of_true == pytest.approx(0.3**2 * float(deviations.square().sum()), rel=0.3)  # the exact FD
