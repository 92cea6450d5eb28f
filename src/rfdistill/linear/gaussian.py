"""Exact errors, and the paper's bounds on them, for a Gaussian target and a field v(x, t) = A(t)·x.

`excess_risk`, W₂², KL and the bounds are totals over the d coordinates, as in the paper's theorems.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

from rfdistill.flow.fields import VelocityField
from rfdistill.flow.sampling import sample_euler
from rfdistill.linear.distributions import Gaussian
from rfdistill.linear.features import FeatureMap
from rfdistill.linear.ridge import Statistics
from rfdistill.mixing.quadratic import Quadratic, pool_quadratics

_NODES = 48


def _nodes(target: Gaussian, times: Sequence[float] | None) -> tuple[Tensor, Tensor]:
    """Points x `[n, d]` and t `[n]` over which the mean of any quadratic form in x is its expectation.

    Time is uniform on `times`, or else on [0, 1] by Gauss–Legendre quadrature.
    """
    if times is None:
        roots, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(_NODES))
        t, weights = (roots + 1) / 2, weights * _NODES / 2
    else:
        t, weights = torch.tensor(times, dtype=torch.float64), torch.ones(len(times), dtype=torch.float64)
    d = len(target.variances)
    x = torch.diag_embed((d * weights[:, None] * target.marginal(t)).sqrt())
    return x.flatten(0, 1), t.repeat_interleave(d)


def population_statistics(target: Gaussian, features: FeatureMap, times: Sequence[float] | None = None) -> Statistics:
    """Statistics whose `quadratic` is the exact excess risk per coordinate, for features linear in x."""
    x, t = _nodes(target, times)
    return Statistics.of(features(x, t), target(x, t))


def excess_risk(target: Gaussian, field: VelocityField, times: Sequence[float] | None = None) -> float:
    """E|v − v*|²."""
    x, t = _nodes(target, times)
    return float((field(x, t, None) - target(x, t)).square().sum(1).mean())


def euler_times(steps: int) -> list[float]:
    return [i / steps for i in range(steps)]


def gridwise_risk(target: Gaussian, features: FeatureMap, teacher: Tensor, direction: Tensor, steps: int) -> Quadratic:
    """The excess risk on the Euler grid. Its ξ is the gridwise coefficient ΣA_i/ΣD_i."""
    return pool_quadratics(
        [population_statistics(target, features, [t]).quadratic(teacher, direction) for t in euler_times(steps)]
    )


def terminal_covariance(target: Gaussian, field: VelocityField, steps: int | None = None) -> Tensor:
    """Of the samples: from the ODE itself, or from `steps` Euler steps. Both are linear in the noise."""
    d = len(target.variances)
    flow = torch.eye(d, dtype=torch.float64)
    if steps is not None:
        flow = sample_euler(field, flow, steps)
    else:

        def derivative(t: float, state: np.ndarray) -> np.ndarray:
            return field(torch.from_numpy(state).reshape(d, d), flow.new_full((d,), t), None).numpy().ravel()

        end = solve_ivp(derivative, (0, 1), flow.numpy().ravel(), "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
        flow = torch.tensor(end).reshape(d, d)
    return flow.T @ flow


def w2_squared(target: Gaussian, covariance: Tensor) -> float:
    root = target.variances.sqrt()
    overlap = torch.linalg.eigvalsh(root[:, None] * covariance * root).clamp(min=0).sqrt().sum()
    return float(covariance.trace() + target.variances.sum() - 2 * overlap)


def kl(target: Gaussian, covariance: Tensor) -> float:
    """KL(N(0, covariance) ‖ target)."""
    root = target.variances.sqrt()
    ratios = torch.linalg.eigvalsh(covariance / root[:, None] / root)
    return float((ratios - 1 - ratios.log()).sum() / 2)


def lipschitz(target: Gaussian, *fields: VelocityField) -> float:
    """A common L: the largest |A(t)|₂ on a fine grid."""
    d, t = len(target.variances), torch.linspace(0, 1, 129, dtype=torch.float64)
    x, times = torch.eye(d, dtype=torch.float64).repeat(len(t), 1), t.repeat_interleave(d)
    return max(float(torch.linalg.matrix_norm(v(x, times, None).reshape(-1, d, d), 2).max()) for v in fields)


def straightness(target: Gaussian, steps: int) -> float:
    """γ: the largest mean of E|Z″|² over a step. The exact path is √c(t)·Z₀, so Z″ = s·c^(−3/2)·Z₀."""
    roots, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(_NODES))
    t = (torch.arange(steps)[:, None] + (roots + 1) / 2) / steps
    return float(((target.variances**2 / target.marginal(t) ** 3).sum(2) @ weights / 2).max())


def continuous_constant(L: float) -> float:
    return math.exp(1 + 2 * L)


def euler_constant(L: float) -> float:
    root = 1 + math.sqrt(1 + 12 * L**2)
    return 6 * math.exp(root) / root


def continuous_bound(target: Gaussian, field: VelocityField, L: float) -> float:
    """On W₂² of the ODE's samples."""
    return continuous_constant(L) * excess_risk(target, field)


def euler_bound(target: Gaussian, field: VelocityField, L: float, steps: int) -> float:
    """On W₂² of the Euler sampler's samples."""
    return euler_constant(L) * (straightness(target, steps) / steps**2 + excess_risk(target, field, euler_times(steps)))


def bound_gain(constant: float, risk: Quadratic, dimension: int) -> float:
    """How far the best ξ lowers a bound: give the integrated `risk` with the continuous constant, or the
    gridwise one with Euler's."""
    return constant * dimension * risk.gain


# Their names in release 6885456.
population, grid, gridwise = population_statistics, euler_times, gridwise_risk
