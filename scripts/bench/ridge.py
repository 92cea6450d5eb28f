"""Times GCV over 100 ridge penalties against scikit-learn's RidgeCV. Both end with one set of coefficients."""

from functools import partial

import numpy as np
from sklearn.linear_model import RidgeCV

from rfdistill.linear import RidgePath
from scripts.bench.harness import Harness, Workload, print_ratio

ROWS, FEATURES, TARGETS = 4000, 400, 100
LAMS = np.geomspace(1e-4, 100, 100)


def _make_regression_data() -> tuple[np.ndarray, np.ndarray]:
    """Return fixed random features, and targets that are linear in them plus noise."""
    random = np.random.default_rng(0)
    X = random.normal(size=(ROWS, FEATURES))
    return X, X @ random.normal(size=(FEATURES, TARGETS)) / FEATURES**0.5 + random.normal(size=(ROWS, TARGETS))


def _prepare_sklearn(harness: Harness) -> Workload:
    """Return a workload that fits scikit-learn's RidgeCV over all the penalties."""
    return partial(RidgeCV(LAMS * ROWS, fit_intercept=False).fit, *_make_regression_data())


def _prepare_rfdistill(harness: Harness) -> Workload:
    """Return a workload that fits a `RidgePath`, and takes the coefficients at the penalty of least GCV risk."""
    X, y = _make_regression_data()

    def fit() -> None:
        path = RidgePath.from_data(X, y)
        curves = {lam: path.gcv(lam) for lam in LAMS}
        path.coefficients(min(curves, key=lambda lam: curves[lam].R - curves[lam].gain))

    return fit


def run(harness: Harness) -> None:
    """Time both ridge fits, and print the ratio."""
    timings = harness.time_interleaved({"sklearn": _prepare_sklearn, "ours": _prepare_rfdistill})
    print_ratio(f"Ridge, RidgeCV / ours, {ROWS} × {FEATURES} → {TARGETS}", timings["sklearn"], timings["ours"])
