"""A path of 100 penalties with GCV against scikit-learn's RidgeCV. Both end with one set of coefficients."""

from functools import partial

import numpy as np
from sklearn.linear_model import RidgeCV

from rfdistill.linear import RidgePath
from scripts.bench.harness import Bench, Work, report

ROWS, FEATURES, TARGETS = 4000, 400, 100
LAMS = np.geomspace(1e-4, 100, 100)


def _problem() -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    X = random.normal(size=(ROWS, FEATURES))
    return X, X @ random.normal(size=(FEATURES, TARGETS)) / FEATURES**0.5 + random.normal(size=(ROWS, TARGETS))


def _sklearn(bench: Bench) -> Work:
    return partial(RidgeCV(LAMS * ROWS, fit_intercept=False).fit, *_problem())


def _ours(bench: Bench) -> Work:
    X, y = _problem()

    def fit() -> None:
        path = RidgePath.from_data(X, y)
        curves = {lam: path.gcv(lam) for lam in LAMS}
        path.coefficients(min(curves, key=lambda lam: curves[lam].R - curves[lam].gain))

    return fit


def run(bench: Bench) -> None:
    timings = bench.race({"sklearn": _sklearn, "ours": _ours})
    report(f"Ridge, RidgeCV / ours, {ROWS} × {FEATURES} → {TARGETS}", timings["sklearn"], timings["ours"])
