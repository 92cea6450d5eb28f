"""The linear studies with Gaussian data, whose risks are exact."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import brentq, minimize_scalar

from rfdistill.linear import gaussian
from rfdistill.linear.distributions import Gaussian
from rfdistill.linear.features import FeatureMap, LinearField, exact_gaussian, legendre
from rfdistill.linear.ridge import RidgePath, Statistics
from rfdistill.linear.studies.base import (
    Study,
    StudyPoint,
    fit_ridge_path,
    path_rows,
    risk_slope,
    xi_by_method,
)
from rfdistill.mixing.quadratic import time_varying_gain


def _isotropic_gaussian(dimension: int, variance: float) -> Gaussian:
    return Gaussian(torch.full((dimension,), variance, dtype=torch.float64))


def _generation_rows(
    target: Gaussian, features: FeatureMap, path: RidgePath, lam: float, nfe: int
) -> Iterator[StudyPoint]:
    """Yield each method's exact errors of generation (W₂² and KL) at the penalty `lam`, beside the bounds on W₂².

    The bounds are those of the paper's Proposition 3 and Theorem 4, with one Lipschitz constant for all methods.
    """
    teacher, direction = path.coefficients(lam)
    true_risk = gaussian.population_statistics(target, features).quadratic(teacher, direction)
    xis = xi_by_method(path, lam, true_risk)
    xis["sd_grid"] = gaussian.gridwise_risk(target, features, teacher, direction, nfe).xi
    fields = {method: LinearField(features, teacher + xi * direction) for method, xi in xis.items()}
    L = gaussian.lipschitz(target, *fields.values())
    for method, field in fields.items():
        covariance = gaussian.terminal_covariance(target, field)
        yield {
            "part": "generation",
            "lam": lam,
            "method": method,
            "xi": xis[method],
            "w2": gaussian.w2_squared(target, covariance),
            "kl": gaussian.kl(target, covariance),
            "bound": gaussian.continuous_bound(target, field, L),
            "w2_euler": gaussian.w2_squared(target, gaussian.terminal_covariance(target, field, nfe)),
            "euler_bound": gaussian.euler_bound(target, field, L, nfe),
        }


@dataclass
class GaussianStudy(Study):
    """Compares the choices of ξ over the penalties on an isotropic Gaussian, with its true velocity as the features."""

    dimension: int
    samples: int
    variance: float
    nfe: int

    def rows(self, seed: int) -> Iterator[StudyPoint]:
        """Yield each method's risk at every penalty, then its errors of generation and their bounds at `lam`."""
        target = _isotropic_gaussian(self.dimension, self.variance)
        features = exact_gaussian(target)
        path = fit_ridge_path(target.sample, features, self.samples, (seed, self.name))
        yield from path_rows(path, gaussian.population_statistics(target, features), self.lams)
        yield from _generation_rows(target, features, path, self.lam, self.nfe)


@dataclass
class AnisotropicStudy(Study):
    """Checks the sign rule (the paper's Eq. 16) on a Gaussian of unequal variances, with Legendre features in time."""

    dimension: int
    samples: int
    smallest_variance: float
    largest_variance: float
    degree: int
    nfe: int

    def rows(self, seed: int) -> Iterator[StudyPoint]:
        """Yield the risks, best ξ and R′(λ) at every penalty, then the risks by time and generation errors at `lam`."""
        target = Gaussian(torch.tensor(np.geomspace(self.smallest_variance, self.largest_variance, self.dimension)))
        features = legendre(self.degree)
        path = fit_ridge_path(target.sample, features, self.samples, (seed, self.name))
        truth = gaussian.population_statistics(target, features)
        yield from path_rows(path, truth, self.lams)
        for lam in self.lams:
            xi = truth.quadratic(*path.coefficients(lam)).xi
            yield {"part": "sign", "lam": lam, "xi": xi, "slope": risk_slope(path, truth, lam)}

        teacher, direction = path.coefficients(self.lam)
        times = gaussian.euler_times(self.nfe)
        risks_by_time = [
            gaussian.population_statistics(target, features, [t]).quadratic(teacher, direction) for t in times
        ]
        xis = xi_by_method(path, self.lam, truth.quadratic(teacher, direction))
        for t, risk in zip(times, risks_by_time, strict=True):
            for method, xi in {**xis, "sd_time": risk.xi}.items():
                yield {"part": "time", "t": t, "method": method, "xi": xi, "risk": risk.at(xi)}
        yield {"part": "extra_gain", "gain": time_varying_gain(risks_by_time)}
        yield from _generation_rows(target, features, path, self.lam, self.nfe)


@dataclass
class PhaseStudy(Study):
    """Maps the best ξ, and the share of excess risk that it removes, over penalties and the ratio dimension/samples."""

    dimension: int
    ratios: list[float]
    variance: float

    def rows(self, seed: int) -> Iterator[StudyPoint]:
        """Yield the best ξ and its relative gain for each ratio and penalty, and the penalty where ξ changes sign."""
        target = _isotropic_gaussian(self.dimension, self.variance)
        features = exact_gaussian(target)
        truth = gaussian.population_statistics(target, features)
        for ratio in self.ratios:
            samples = max(1, round(self.dimension / ratio))
            path = fit_ridge_path(target.sample, features, samples, (seed, self.name, str(ratio)))
            for lam in self.lams:
                risk = truth.quadratic(*path.coefficients(lam))
                yield {"part": "map", "ratio": ratio, "lam": lam, "xi": risk.xi, "gain": risk.gain / risk.R}
            yield {"part": "boundary", "ratio": ratio, **self._find_boundary(path, truth)}

    def _find_boundary(self, path: RidgePath, truth: Statistics) -> StudyPoint:
        """Return the teacher's best penalty, and the penalty at which the best ξ is 0 (None if it keeps its sign).

        The sign rule says that they are equal, so each is searched for without the other.
        """

        def teacher_risk(log_lam: float) -> float:
            """Return the teacher's exact excess risk at the penalty exp(log_lam)."""
            return truth.risk(path.coefficients(math.exp(log_lam))[0])

        def best_xi(log_lam: float) -> float:
            """Return the ξ that minimises the exact risk at the penalty exp(log_lam)."""
            return truth.quadratic(*path.coefficients(math.exp(log_lam))).xi

        bounds = math.log(self.lams[0]), math.log(self.lams[-1])
        crossing = math.exp(brentq(best_xi, *bounds)) if best_xi(bounds[0]) * best_xi(bounds[1]) < 0 else None
        return {"best_lam": math.exp(minimize_scalar(teacher_risk, bounds=bounds).x), "sign_change": crossing}
