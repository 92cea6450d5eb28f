"""`SelfDistilledRidge` agrees with explicit refits and with scikit-learn."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge
from sklearn.utils.estimator_checks import parametrize_with_checks

from rfdistill.linear import RidgePath, SelfDistilledRidge, Statistics

SHAPES = st.sampled_from([(30, 6), (8, 20), (12, 12), (13, 12)])
PENALTIES = st.floats(-3, 2).map(lambda exponent: 10**exponent)
SEEDS = st.integers(0, 999)


def make_regression(seed, shape, targets=3):
    """Draw features X of `shape` and noisy linear targets y. The true coefficients do not depend on `seed`."""
    generator = np.random.default_rng(seed)
    X = generator.normal(size=shape)
    return X, X @ np.random.default_rng(0).normal(size=(shape[1], targets)) + generator.normal(size=(shape[0], targets))


def sklearn_ridge_coef(X, y, lam):
    return Ridge(lam * len(X), fit_intercept=False).fit(X, y).coef_


@parametrize_with_checks([SelfDistilledRidge(), SelfDistilledRidge(lam=0.01, xi=-0.5)])
def test_the_estimator_passes_scikit_learns_checks(estimator, check):
    check(estimator)


@given(SEEDS, SHAPES, PENALTIES, st.floats(-5, 5))
def test_the_affine_path_is_a_real_refit_on_mixed_targets(seed, shape, lam, xi):
    X, y = make_regression(seed, shape)
    fit, fitted = SelfDistilledRidge(lam, xi).fit(X, y), X @ sklearn_ridge_coef(X, y, lam).T
    for actual, targets in ((fit.teacher_coef_, y), (fit.pd_coef_, fitted), (fit.coef_, (1 - xi) * y + xi * fitted)):
        np.testing.assert_allclose(actual, sklearn_ridge_coef(X, targets, lam), atol=1e-8)


@given(SEEDS, SHAPES, PENALTIES, st.booleans())
def test_gcv_equals_the_explicit_smoother_even_with_duplicate_columns(seed, shape, lam, duplicate):
    X, y = make_regression(seed, shape)
    X = np.hstack([X, X[:, :2]]) if duplicate else X
    n, m = X.shape
    S = X @ np.linalg.solve(X.T @ X / n + lam * np.eye(m), X.T / n)
    r, r_pd = ((y - M @ y) / (1 - np.trace(M) / n) for M in (S, S @ S))
    R, R_pd, C = (r * r).mean(), (r_pd * r_pd).mean(), (r * r_pd).mean()
    for path in (RidgePath.from_data(X, y), RidgePath.from_statistics(Statistics.of(X, y))):
        risk = path.gcv(lam)
        assert (risk.R, risk.at(1), risk.C) == pytest.approx((R, R_pd, C), rel=1e-6)
    assert SelfDistilledRidge(lam).fit(X, y).xi_ == pytest.approx(
        (r * (r - r_pd)).sum() / ((r - r_pd) ** 2).sum(), rel=1e-4
    )


@given(SEEDS, SHAPES, PENALTIES)
def test_the_sign_rule_matches_a_numerical_derivative(seed, shape, lam):
    (X, y), (X_val, y_val) = make_regression(seed, shape), make_regression(seed + 1000, (50, shape[1]))
    fit = SelfDistilledRidge(lam, "validation").fit(X, y, X_val, y_val)
    above, below = (((y_val - X_val @ sklearn_ridge_coef(X, y, lam * k).T) ** 2).mean() for k in (1.0001, 0.9999))
    assert fit.xi_ == pytest.approx(-lam / 2 * (above - below) / (0.0002 * lam) / fit.risk_.D, rel=1e-3, abs=1e-5)
    assert ((y_val - fit.predict(X_val)) ** 2).mean() == pytest.approx(fit.risk_.R - fit.risk_.gain)


def test_statistics_summed_over_batches_give_the_same_fit():
    (X, y), held_out = make_regression(0, (40, 5)), make_regression(1, (40, 5))
    summed = Statistics.of(X[:7], y[:7]) + Statistics.of(X[7:], y[7:])
    streamed = SelfDistilledRidge(2.0, "validation").fit_statistics(summed, Statistics.of(*held_out))
    np.testing.assert_allclose(
        streamed.predict(X), SelfDistilledRidge(2.0, "validation").fit(X, y, *held_out).predict(X)
    )


def test_a_fit_on_many_rows_never_builds_the_smoother_matrix():
    X, y = make_regression(0, (300_000, 2), targets=1)  # its smoother would take 720 GB
    np.testing.assert_allclose(SelfDistilledRidge(0.5, 0.0).fit(X, y[:, 0]).coef_, sklearn_ridge_coef(X, y[:, 0], 0.5))


@pytest.mark.parametrize(("X", "y"), [(np.zeros((5, 2)), np.ones(5)), (np.eye(5)[:, :2], np.zeros(5))])
def test_no_direction_gives_the_teacher(X, y):
    fit = SelfDistilledRidge().fit(X, y)
    assert fit.xi_ == 0 and not fit.coef_.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"lam": lam}, "above 0") for lam in (0, -1.0, np.nan, np.inf)),
        *(({"xi": xi}, "is not known") for xi in ("best", np.nan, None)),
        ({"xi": "validation"}, "go together"),
    ],
)
def test_bad_parameters_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        SelfDistilledRidge(**options).fit(*make_regression(0, (9, 2)))


@pytest.mark.parametrize("nan_index", [0, 1])
def test_nan_in_streamed_data_is_refused(nan_index):
    data = make_regression(0, (9, 2))
    data[nan_index][3, 1] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        SelfDistilledRidge().fit_statistics(Statistics.of(*data))
