"""A path of 100 penalties with GCV against scikit-learn's RidgeCV. Both end with one set of coefficients."""

import numpy as np
from sklearn.linear_model import RidgeCV

from rfdistill.linear import RidgePath
from scripts.bench.harness import Bench, report

ROWS, FEATURES, TARGETS = 4000, 400, 100


def run(bench: Bench) -> None:
    random, lams = np.random.default_rng(0), np.geomspace(1e-4, 100, 100)
    X = random.normal(size=(ROWS, FEATURES))
    y = X @ random.normal(size=(FEATURES, TARGETS)) / FEATURES**0.5 + random.normal(size=(ROWS, TARGETS))

    def ours() -> None:
        path = RidgePath.from_data(X, y)
        curves = {lam: path.gcv(lam) for lam in lams}
        path.coefficients(min(curves, key=lambda lam: curves[lam].R - curves[lam].gain))

    timings = bench.race({"sklearn": lambda: RidgeCV(lams * ROWS, fit_intercept=False).fit(X, y), "ours": ours})
    report(f"Ridge, RidgeCV / ours, {ROWS} × {FEATURES} → {TARGETS}", timings["sklearn"], timings["ours"], "≥ 3")
