"""What the studies share."""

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

StudyPoint = dict[str, Any]


@dataclass
class Study(ABC):
    """A path of `lam_count` penalties from `lam_min` to `lam_max`, and `lam`, which is looked at closely."""

    name: str
    lam_min: float
    lam_max: float
    lam_count: int
    lam: float

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            require(value != [], f"study.{field.name} is empty: give at least one value.")
            for item in value if isinstance(value, list) else [value]:
                if not isinstance(item, str):
                    check_positive(f"study.{field.name}", item)

    @property
    def lams(self) -> list[float]:
        return sorted({*np.geomspace(self.lam_min, self.lam_max, self.lam_count).tolist(), self.lam})

    @abstractmethod
    def rows(self, seed: int) -> Iterator[StudyPoint]:
        """Each row's `part` says which table or figure it belongs to."""


def fit_ridge_path(sampler: DataSampler, features: FeatureMap, count: int, key: keys.Key) -> RidgePath:
    train = draw_interpolants(sampler, count, key)
    return RidgePath.from_data(features(train.x, train.t), train.u)


def coefficients_by_method(path: RidgePath, lam: float, truth: Quadratic) -> dict[str, float]:
    """The oracle, and the clipped oracle, know the true risk; GCV has the training data only."""
    gcv = path.gcv(lam).xi
    return {"teacher": 0.0, "pd": 1.0, "sd_clipped": clip_xi(truth.xi), "sd_oracle": truth.xi, "sd_gcv": gcv}


def path_rows(path: RidgePath, truth: Statistics, lams: list[float]) -> Iterator[StudyPoint]:
    for lam in lams:
        risk = truth.quadratic(*path.coefficients(lam))
        for method, xi in coefficients_by_method(path, lam, risk).items():
            yield {"part": "path", "lam": lam, "method": method, "xi": xi, "risk": risk.at(xi)}


def risk_slope(path: RidgePath, truth: Statistics, lam: float) -> float:
    """R′(λ) by central differences, which know nothing of the student."""
    above, below = (truth.risk(path.coefficients(lam * factor)[0]) for factor in (1 + 1e-4, 1 - 1e-4))
    return (above - below) / (2e-4 * lam)
