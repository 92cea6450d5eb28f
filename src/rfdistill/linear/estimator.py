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

_VALIDATE_OPTIONS: dict[str, Any] = {"dtype": np.float64, "multi_output": True, "y_numeric": True}


class SelfDistilledRidge(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A scikit-learn ridge regressor that is improved by mixing it with its own distilled student.

    The teacher is W_λ = (ΦᵀΦ/N + λI)⁻¹ΦᵀU/N (the paper's Eq. 6), and the pure-distilled student W_pd is the same fit
    on the teacher's predictions ΦW_λ (Eq. 8). The model is W = W_λ + ξ(W_pd − W_λ) (Eq. 10). There is no intercept.
    The best ξ is negative where λ is too large, and positive where it is too small (the sign rule, Eq. 16).

    Args:
        lam: The ridge penalty λ, above 0. It is scikit-learn's `alpha` divided by the number N of rows.
        xi: The student's weight ξ: any finite number; `"gcv"`, to choose it from the training data by generalized
            cross-validation (GCV, Eq. 18); or `"validation"`, to minimise the risk on validation data (Eq. 15).

    Attributes:
        xi_: The ξ in use. A chosen one is 0 where the student predicts what the teacher does.
        coef_: W as targets × features, or flat for a flat `y`.
        teacher_coef_: W_λ, in the same shape.
        pd_coef_: W_pd, in the same shape.
        risk_: The mean squared error as a quadratic in ξ (Eq. 14): on the validation data, or else by GCV.
        path_: The `RidgePath`, which serves any other λ without a new fit.

    Example:
        >>> model = SelfDistilledRidge(lam=1.0, xi=-1.0).fit([[1.0], [-1.0]], [2.0, -2.0])
        >>> model.teacher_coef_, model.pd_coef_, model.coef_
        (array([1.]), array([0.5]), array([1.5]))
    """

    def __init__(self, lam: float = 1.0, xi: float | str = "gcv") -> None:
        self.lam = lam
        self.xi = xi

    def fit(self, X: ArrayLike, y: ArrayLike, X_val: ArrayLike | None = None, y_val: ArrayLike | None = None) -> Self:
        """Fit the teacher and the student, choose ξ, and mix them.

        Args:
            X: The features `[N, m]`.
            y: The targets, `[N]` or `[N, k]`.
            X_val: Validation features. Pass them if, and only if, `xi="validation"`.
            y_val: Their targets.

        Returns:
            This estimator, fitted.

        Raises:
            ValueError: If `lam` or `xi` is invalid, validation data is missing or would go unused, the shapes
                disagree, or the data holds NaN or infinity.

        Example:
            >>> model = SelfDistilledRidge(lam=1.0, xi="validation")
            >>> model.fit([[1.0], [-1.0]], [2.0, -2.0], X_val=[[3.0]], y_val=[6.0]).xi_
            -2.0
        """
        self._check_parameters(has_validation=X_val is not None or y_val is not None)
        features, targets = validate_data(self, X, y, **_VALIDATE_OPTIONS)
        self.path_ = RidgePath.from_data(features, targets)
        teacher, direction = self.path_.coefficients(self.lam)
        risk = None
        if self.xi == "validation":
            phi, u = map(as_matrix, validate_data(self, X_val, y_val, reset=False, **_VALIDATE_OPTIONS))
            if u.shape[1] != teacher.shape[1]:
                raise ValueError(f"y_val has {u.shape[1]} targets and y has {teacher.shape[1]}: give the same.")
            moments = RiskMoments(resolution=RESOLUTION)
            moments.add(u, phi @ teacher, phi @ (teacher + direction), torch.zeros(len(u)))
            risk = moments.compute().overall
        return self._finish_fit(teacher, direction, risk, flat=targets.ndim == 1)

    def fit_statistics(self, training: Statistics, validation: Statistics | None = None) -> Self:
        """Fit as `fit` does, from statistics that were summed over batches, so that the rows need not fit in memory.

        Args:
            training: The statistics of the training rows.
            validation: Those of the validation rows. Pass them if, and only if, `xi="validation"`.

        Returns:
            This estimator, fitted. Its coefficients are targets × features, even for one target.

        Raises:
            ValueError: If `lam` or `xi` is invalid, `validation` is missing or would go unused, or the statistics hold
                NaN or infinity.

        Example:
            >>> training = Statistics.of(np.array([[1.0], [-1.0]]), np.array([2.0, -2.0]))
            >>> SelfDistilledRidge(lam=1.0, xi=-1.0).fit_statistics(training).coef_
            array([[1.5]])
        """
        self._check_parameters(has_validation=validation is not None)
        self.n_features_in_ = len(training.gram)
        self.path_ = RidgePath.from_statistics(training)
        teacher, direction = self.path_.coefficients(self.lam)
        risk = validation.quadratic(teacher, direction) if validation else None
        return self._finish_fit(teacher, direction, risk, flat=False)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Predict the targets with the mixed coefficients.

        Args:
            X: Features `[n, m]`.

        Returns:
            Predictions `[n, k]`, or `[n]` after a fit on a flat `y`.

        Raises:
            sklearn.exceptions.NotFittedError: If the estimator has not been fitted.
            ValueError: If `X` has another number of features than in the fit, or holds NaN or infinity.

        Example:
            >>> SelfDistilledRidge(lam=1.0, xi=-1.0).fit([[1.0], [-1.0]], [2.0, -2.0]).predict([[2.0]])
            array([3.])
        """
        check_is_fitted(self)
        return validate_data(self, X, reset=False, dtype=np.float64) @ self.coef_.T

    def _check_parameters(self, has_validation: bool) -> None:
        """Raise a ValueError if `lam` or `xi` is invalid, or if `xi` and the presence of validation data disagree."""
        check_penalty(self.lam)
        if not (math.isfinite(self.xi) if isinstance(self.xi, Real) else self.xi in ("gcv", "validation")):
            raise ValueError(f"xi={self.xi!r} is not known: use 'gcv', 'validation' or a finite number.")
        if has_validation != (self.xi == "validation"):
            raise ValueError("xi='validation' and validation data go together: give both, or neither.")

    def _finish_fit(self, teacher: Tensor, direction: Tensor, risk: Quadratic | None, flat: bool) -> Self:
        """Choose ξ, set the fitted attributes, and return this estimator.

        `risk` is that on the validation data; without it, GCV's estimate is used. `flat` drops the axis of targets.
        """
        self.risk_ = risk or self.path_.gcv(self.lam)
        if not math.isfinite(self.risk_.R):
            raise ValueError("The validation data holds NaN or infinity: remove those rows.")
        self.xi_ = self.risk_.xi if isinstance(self.xi, str) else float(self.xi)
        self.teacher_coef_, self.pd_coef_, self.coef_ = (
            (teacher + xi * direction).T.cpu().numpy()[0 if flat else ...] for xi in (0.0, 1.0, self.xi_)
        )
        return self
