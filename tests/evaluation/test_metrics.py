import math

import numpy as np
import pytest
import scipy.linalg
import torch

from rfdistill.evaluation.metrics import Reference, bias_warning, standard_error
from rfdistill.flow import keys


def cloud(seed, count, dimension):
    return torch.randn(count, dimension, generator=keys.generator((seed,)), dtype=torch.float64)


def test_fd_is_the_textbook_formula():
    a, b = cloud(0, 200, 6) * 2 + 1, cloud(1, 300, 6) @ cloud(2, 6, 6)
    A, B = np.cov(a.T), np.cov(b.T)
    expected = float((a.mean(0) - b.mean(0)).square().sum()) + np.trace(A + B - 2 * scipy.linalg.sqrtm(A @ B).real)
    assert Reference(b).fd(a) == pytest.approx(expected)


def test_precision_and_recall_are_the_right_way_round():
    scores = Reference(cloud(0, 300, 2)).scores(0.1 * cloud(1, 300, 2), kid_subsets=2)
    assert scores["precision"] > 0.9 > 0.2 > scores["recall"]


@pytest.mark.parametrize(("count", "dimension", "shift"), [(400, 16, 0.3), (400, 16, 0.05), (60, 100, 0.3)])
def test_standard_errors_match_repeated_noise_seeds(count, dimension, shift):
    centres, labels = 2 * cloud("centres", 4, dimension), torch.arange(count) % 4
    reference = Reference((centres.repeat(500, 1) + cloud("real", 2000, dimension)).relu())
    values, stated = [], []
    for seed in range(100):
        noise = cloud(seed, count, dimension)
        a, b = ((centres[labels] + width * noise + shift).relu() for width in (1.0, 0.85))
        psi_a, psi_b = (reference.influence(x, labels) for x in (a, b))
        values.append([reference.fd(a), reference.fd(b) - reference.fd(a)])
        stated.append([standard_error(psi_a), standard_error(psi_b - psi_a)])
    ratios = np.mean(stated, 0) / np.std(values, 0, ddof=1)
    # Near the floor the delta method errs on the safe side.
    assert ((ratios > 0.8) & (ratios < 1.6)).all(), ratios


@pytest.mark.parametrize("features", [cloud(0, 37, 512), cloud(0, 4, 512), torch.zeros(37, 512)])
def test_few_or_identical_samples_give_real_numbers_and_a_warning(features):
    reference = Reference(cloud(1, 50, 512).float())
    scores = reference.scores(features.float(), kid_subsets=2)
    scores["stderr"] = standard_error(reference.influence(features, torch.arange(len(features)) % 10))
    assert all(isinstance(value, float) and math.isfinite(value) for value in scores.values())
    assert "KID" in bias_warning(len(features), 50, 512)
    assert bias_warning(2000, 10_000, 512) is None
