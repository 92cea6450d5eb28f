"""Studies with a Gaussian target, whose risks are exact."""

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
    coefficients_by_method,
    fit_ridge_path,
    path_rows,
    risk_slope,
)
from rfdistill.mixing.quadratic import time_varying_gain


def _isotropic(dimension: int, variance: float) -> Gaussian:
    return Gaussian(torch.full((dimension,), variance, dtype=torch.float64))


def _generation_rows(
    target: Gaussian, features: FeatureMap, path: RidgePath, lam: float, nfe: int
) -> Iterator[StudyPoint]:
    """Exact terminal errors beside their bounds, with one Lipschitz constant for all methods."""
    teacher, direction = path.coefficients(lam)
    xis = coefficients_by_method(
        path, lam, gaussian.population_statistics(target, features).quadratic(teacher, direction)
    )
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
    dimension: int
    samples: int
    variance: float
    nfe: int

    def rows(self, seed: int) -> Iterator[StudyPoint]:
        target = _isotropic(self.dimension, self.variance)
        features = exact_gaussian(target)
        path = fit_ridge_path(target.sample, features, self.samples, (seed, self.name))
        yield from path_rows(path, gaussian.population_statistics(target, features), self.lams)
        yield from _generation_rows(target, features, path, self.lam, self.nfe)


@dataclass
class AnisotropicStudy(Study):
    dimension: int
    samples: int
    smallest_variance: float
    largest_variance: float
    degree: int
    nfe: int

    def rows(self, seed: int) -> Iterator[StudyPoint]:
        target = Gaussian(torch.tensor(np.geomspace(self.smallest_variance, self.largest_variance, self.dimension)))
        features = legendre(self.degree)
        path, truth = (
            fit_ridge_path(target.sample, features, self.samples, (seed, self.name)),
            gaussian.population_statistics(target, features),
        )
        yield from path_rows(path, truth, self.lams)
        for lam in self.lams:
            xi = truth.quadratic(*path.coefficients(lam)).xi
            yield {"part": "sign", "lam": lam, "xi": xi, "slope": risk_slope(path, truth, lam)}

        pair, times = path.coefficients(self.lam), gaussian.euler_times(self.nfe)
        slices = [gaussian.population_statistics(target, features, [t]).quadratic(*pair) for t in times]
        xis = coefficients_by_method(path, self.lam, truth.quadratic(*pair))
        for t, risk in zip(times, slices, strict=True):
            for method, xi in {**xis, "sd_time": risk.xi}.items():
                yield {"part": "time", "t": t, "method": method, "xi": xi, "risk": risk.at(xi)}
        yield {"part": "extra_gain", "gain": time_varying_gain(slices)}
        yield from _generation_rows(target, features, path, self.lam, self.nfe)


@dataclass
class PhaseStudy(Study):
    dimension: int
    ratios: list[float]
    variance: float

    def rows(self, seed: int) -> Iterator[StudyPoint]:
        target = _isotropic(self.dimension, self.variance)
        features = exact_gaussian(target)
        truth = gaussian.population_statistics(target, features)
        for ratio in self.ratios:
            path = fit_ridge_path(
                target.sample, features, max(1, round(self.dimension / ratio)), (seed, self.name, str(ratio))
            )
            for lam in self.lams:
                risk = truth.quadratic(*path.coefficients(lam))
                yield {"part": "map", "ratio": ratio, "lam": lam, "xi": risk.xi, "gain": risk.gain / risk.R}
            yield {"part": "boundary", "ratio": ratio, **self._boundary(path, truth)}

    def _boundary(self, path: RidgePath, truth: Statistics) -> StudyPoint:
        """The teacher's best λ, and where ξ* is 0, each found without the other."""

        def risk(log_lam: float) -> float:
            return truth.risk(path.coefficients(math.exp(log_lam))[0])

        def xi(log_lam: float) -> float:
            return truth.quadratic(*path.coefficients(math.exp(log_lam))).xi

        ends = math.log(self.lams[0]), math.log(self.lams[-1])
        crossing = math.exp(brentq(xi, *ends)) if xi(ends[0]) * xi(ends[1]) < 0 else None
        return {"best_lam": math.exp(minimize_scalar(risk, bounds=ends).x), "sign_change": crossing}
