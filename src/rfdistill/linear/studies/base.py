"""The base class of the linear studies, and the steps that they share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from rfdistill.errors import require
from rfdistill.flow import keys
from rfdistill.linear.distributions import DataSampler, draw_interpolants
from rfdistill.linear.features import FeatureMap
from rfdistill.linear.ridge import RidgePath, Statistics
from rfdistill.mixing.quadratic import Quadratic, clip_xi
from rfdistill.settings.checks import check_positive

StudyPoint = dict[str, Any]  # one row of a study's results


@dataclass
class Study(ABC):
    """The settings and the code of one experiment with linear models.

    It sweeps `lam_count` ridge penalties from `lam_min` to `lam_max`. What is measured at one penalty only uses `lam`.
    """

    name: str
    lam_min: float
    lam_max: float
    lam_count: int
    lam: float

    def __post_init__(self) -> None:
        """Reject an empty list, or a number that is not positive, in any setting."""
        for field in fields(self):
            value = getattr(self, field.name)
            require(value != [], f"study.{field.name} is empty: give at least one value.")
            for item in value if isinstance(value, list) else [value]:
                if not isinstance(item, str):
                    check_positive(f"study.{field.name}", item)

    @property
    def lams(self) -> list[float]:
        """Return the penalties of the sweep in ascending order: a geometric grid, and `lam`."""
        return sorted({*np.geomspace(self.lam_min, self.lam_max, self.lam_count).tolist(), self.lam})

    @abstractmethod
    def rows(self, seed: int) -> Iterator[StudyPoint]:
        """Run the study with one seed, and yield its results. Each row's `part` names its table or figure."""


def fit_ridge_path(sampler: DataSampler, features: FeatureMap, count: int, key: keys.Key) -> RidgePath:
    """Draw `count` flow-matching examples, and fit the ridge regression of their velocities on their features."""
    train = draw_interpolants(sampler, count, key)
    return RidgePath.from_data(features(train.x, train.t), train.u)


def xi_by_method(path: RidgePath, lam: float, true_risk: Quadratic) -> dict[str, float]:
    """Return the mixing weight ξ that each compared method uses at the penalty `lam`.

    The oracle and the clipped oracle minimise the true risk (the paper's Eq. 15). Generalized cross-validation (GCV)
    has the training data only (Eq. 18).
    """
    gcv_xi = path.gcv(lam).xi
    return {"teacher": 0.0, "pd": 1.0, "sd_clipped": clip_xi(true_risk.xi), "sd_oracle": true_risk.xi, "sd_gcv": gcv_xi}


def path_rows(path: RidgePath, truth: Statistics, lams: list[float]) -> Iterator[StudyPoint]:
    """Yield each method's ξ, and its risk under the statistics `truth`, at each penalty."""
    for lam in lams:
        risk = truth.quadratic(*path.coefficients(lam))
        for method, xi in xi_by_method(path, lam, risk).items():
            yield {"part": "path", "lam": lam, "method": method, "xi": xi, "risk": risk.at(xi)}


def risk_slope(path: RidgePath, truth: Statistics, lam: float) -> float:
    """Return R′(λ), the derivative of the teacher's risk with respect to the ridge penalty.

    Central differences know nothing of the student, so this is an independent check of the sign rule (Eq. 16).
    """
    above, below = (truth.risk(path.coefficients(lam * factor)[0]) for factor in (1 + 1e-4, 1 - 1e-4))
    return (above - below) / (2e-4 * lam)
