"""The losses that hold matching's samples to their conditions."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge

from rfdistill.correction.consistency import Consistency, fit_consistency
from rfdistill.correction.readout import ConditionReadout, fit_readout
from rfdistill.data.images import ImageSet
from rfdistill.data.space import RawValues

POINTS, NOISE = np.random.default_rng(0).normal(size=(2, 400, 6)).astype(np.float32)


def make_examples(**conditions):
    return replace(RawValues().as_points(ImageSet.from_arrays(POINTS, None)), conditions=conditions)


def test_consistency_holds_only_what_a_real_example_decides():
    assert fit_consistency(make_examples(loose=POINTS + NOISE)) == {}
    examples = make_examples(loose=POINTS + NOISE, mean=3 + POINTS[:, :2].mean(1))
    consistency, x = Consistency(**fit_consistency(examples)), torch.tensor(POINTS, requires_grad=True)
    assert consistency.columns.tolist() == [6]
    changes = torch.tensor([[0, 0, 0, 0, 0, 0], [1, -1, 1, 1, 1, 1], [0.1, 0, 0, 0, 0, 0]])
    real, same_mean, other_mean = (
        consistency.compute_loss(x + row, examples.read_conditions()).item() for row in changes
    )
    # The mean is off by 0.05. Its scale counts its own variance and the median one, and real examples have 1e-4.
    variances = np.column_stack([POINTS + NOISE, POINTS[:, :2].mean(1)]).var(0, ddof=1)
    expected = np.log(1 + 0.05**2 / (variances[6] + np.median(variances)) / 1e-4)
    assert same_mean == pytest.approx(real, abs=0.01) and other_mean - real == pytest.approx(expected, abs=0.01)


def test_the_readout_is_a_ridge_regression_that_prefers_plainer_conditions():
    features, conditions = torch.tensor(POINTS + NOISE), torch.tensor(POINTS)
    readout = ConditionReadout(**fit_readout(zip(features.split(64), conditions.split(64), strict=True)))
    expected = Ridge(0.02 * 400, fit_intercept=False).fit(features, conditions).coef_.T
    assert np.allclose(readout.weights, expected, atol=1e-4)
    assert readout.compute_loss(features, conditions) == pytest.approx(-1, abs=1e-4)
    assert readout.compute_loss(conditions, conditions) < -1 < 0 < readout.compute_loss(features.roll(1, 0), conditions)
