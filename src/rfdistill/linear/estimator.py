"""Self-distilled ridge regression as a scikit-learn estimator."""

import math
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from rfdistill.linear.ridge import RESOLUTION, RidgePath, Statistics, as_matrix, check_penalty
from rfdistill.mixing.moments import RiskMoments
from rfdistill.mixing.quadratic import Quadratic

_CHECKED: dict[str, Any] = {"dtype": np.float64, "multi_output": True, "y_numeric": True}


class SelfDistilledRidge(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """W = W_λ + ξ(W_pd − W_λ), where W_λ = (ΦᵀΦ/N + λI)⁻¹ΦᵀU/N and W_pd is the same fit on ΦW_λ.

    There is no intercept, and `lam` is scikit-learn's `alpha` over N. `xi` is a number, `"gcv"`, or
    `"validation"`, which takes `X_val` and `y_val` in `fit`. Where W_pd predicts what W_λ does, `xi_` is 0.

    `teacher_coef_`, `pd_coef_` and `coef_` are targets × features, or flat for a flat `y`.
    `risk_` is the estimated risk as a function of ξ, and `path_` serves any other λ without a new fit.

    >>> fit = SelfDistilledRidge(lam=1.0, xi=-1.0).fit([[1.0], [-1.0]], [2.0, -2.0])
    >>> fit.teacher_coef_, fit.pd_coef_, fit.coef_
    (array([1.]), array([0.5]), array([1.5]))
    """

    def __init__(self, lam: float = 1.0, xi: float | str = "gcv") -> None:
        self.lam = lam
        self.xi = xi

    def fit(self, X: ArrayLike, y: ArrayLike, X_val: ArrayLike | None = None, y_val: ArrayLike | None = None) -> Self:
        self._check_parameters(validating=X_val is not None or y_val is not None)
        features, targets = validate_data(self, X, y, **_CHECKED)
        self.path_ = RidgePath.from_data(features, targets)
        teacher, direction = self.path_.coefficients(self.lam)
        risk = None
        if self.xi == "validation":
            phi, u = map(as_matrix, validate_data(self, X_val, y_val, reset=False, **_CHECKED))
            if u.shape[1] != teacher.shape[1]:
                raise ValueError(f"y_val has {u.shape[1]} targets and y has {teacher.shape[1]}: give the same.")
            moments = RiskMoments(resolution=RESOLUTION)
            moments.add(u, phi @ teacher, phi @ (teacher + direction), torch.zeros(len(u)))
            risk = moments.compute().overall
        return self._mix(teacher, direction, risk, flat=targets.ndim == 1)

    def fit_statistics(self, training: Statistics, validation: Statistics | None = None) -> Self:
        """Fit from statistics that were summed over batches."""
        self._check_parameters(validating=validation is not None)
        self.n_features_in_ = len(training.gram)
        self.path_ = RidgePath.from_statistics(training)
        teacher, direction = self.path_.coefficients(self.lam)
        risk = validation.quadratic(teacher, direction) if validation else None
        return self._mix(teacher, direction, risk, flat=False)

    def predict(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, dtype=np.float64) @ self.coef_.T

    def _check_parameters(self, validating: bool) -> None:
        check_penalty(self.lam)
        if not (math.isfinite(self.xi) if isinstance(self.xi, Real) else self.xi in ("gcv", "validation")):
            raise ValueError(f"xi={self.xi!r} is not known: use 'gcv', 'validation' or a finite number.")
        if validating != (self.xi == "validation"):
            raise ValueError("xi='validation' and validation data go together: give both, or neither.")

    def _mix(self, teacher: Tensor, direction: Tensor, risk: Quadratic | None, flat: bool) -> Self:
        self.risk_ = risk or self.path_.gcv(self.lam)
        if not math.isfinite(self.risk_.R):
            raise ValueError("The validation data holds NaN or infinity: remove those rows.")
        self.xi_ = self.risk_.xi if isinstance(self.xi, str) else float(self.xi)
        self.teacher_coef_, self.pd_coef_, self.coef_ = (
            (teacher + xi * direction).T.cpu().numpy()[0 if flat else ...] for xi in (0.0, 1.0, self.xi_)
        )
        return self
