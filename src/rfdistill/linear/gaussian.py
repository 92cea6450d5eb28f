"""Exact errors, and the paper's bounds on them, for Gaussian data and a velocity field v(x, t) = A(t)·x.

v* is the true velocity, and W₂ the Wasserstein-2 distance. `excess_risk`, W₂², KL and the bounds are totals over the
d coordinates, as in the paper's theorems, while a `Quadratic` is per coordinate. All tensors are float64.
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

_QUADRATURE_NODES = 48  # of Gauss–Legendre quadrature over time


def _quadrature_points(target: Gaussian, times: Sequence[float] | None) -> tuple[Tensor, Tensor]:
    """Return points x `[n, d]` and t `[n]` over which the mean of any quadratic form in x_t is its expectation.

    Time is uniform on `times`, or else on [0, 1] by Gauss–Legendre quadrature.
    """
    if times is None:
        roots, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(_QUADRATURE_NODES))
        t, weights = (roots + 1) / 2, weights * _QUADRATURE_NODES / 2
    else:
        t, weights = torch.tensor(times, dtype=torch.float64), torch.ones(len(times), dtype=torch.float64)
    d = len(target.variances)
    x = torch.diag_embed((d * weights[:, None] * target.marginal(t)).sqrt())
    return x.flatten(0, 1), t.repeat_interleave(d)


def population_statistics(target: Gaussian, features: FeatureMap, times: Sequence[float] | None = None) -> Statistics:
    """Return the statistics for regressing the true velocity on features, in the limit of infinitely many samples.

    Args:
        target: The data distribution.
        features: A feature map that is linear in x, such as `legendre` or `exact_gaussian`.
        times: The times to average over. By default, all of [0, 1].

    Returns:
        Statistics whose `risk` and `quadratic` give the exact excess risk per coordinate.

    Example:
        >>> target = Gaussian(torch.tensor([4.0], dtype=torch.float64))
        >>> exact = population_statistics(target, features=target, times=[0.0])
        >>> exact.risk(0.5 * torch.eye(1, dtype=torch.float64))
        0.25
    """
    x, t = _quadrature_points(target, times)
    return Statistics.of(features(x, t), target(x, t))


def excess_risk(target: Gaussian, field: VelocityField, times: Sequence[float] | None = None) -> float:
    """Return E|v − v*|², the exact mean squared error of a field against the true velocity.

    This is the flow-matching risk less the part that no field can remove.

    Args:
        target: The data distribution.
        field: A velocity field that is linear in x.
        times: The times to average over. By default, all of [0, 1].

    Returns:
        The error, summed over the coordinates.

    Example:
        >>> from rfdistill.linear.features import LinearField
        >>> target = Gaussian(torch.tensor([4.0], dtype=torch.float64))
        >>> field = LinearField(target, 0.5 * torch.eye(1, dtype=torch.float64))  # half the true velocity
        >>> excess_risk(target, field, times=[0.0]), excess_risk(target, target)
        (0.25, 0.0)
    """
    x, t = _quadrature_points(target, times)
    return float((field(x, t, None) - target(x, t)).square().sum(1).mean())


def euler_times(steps: int) -> list[float]:
    """Return the times at which the Euler sampler evaluates the field.

    Args:
        steps: The number of equal steps from 0 to 1.

    Returns:
        The start of each step.

    Example:
        >>> euler_times(4)
        [0.0, 0.25, 0.5, 0.75]
    """
    return [i / steps for i in range(steps)]


def gridwise_risk(target: Gaussian, features: FeatureMap, teacher: Tensor, direction: Tensor, steps: int) -> Quadratic:
    """Return the exact excess risk of teacher + ξ·direction at the Euler sampler's times, as a quadratic in ξ.

    Args:
        target: The data distribution.
        features: A feature map that is linear in x.
        teacher: The teacher's coefficients `[m, d]`.
        direction: The student's coefficients less the teacher's, as `RidgePath.coefficients` returns them.
        steps: The number of Euler steps.

    Returns:
        The mean over those times, per coordinate. Its `xi` is ΣA_i/ΣD_i, the gridwise ξ of the paper's Theorem 4.

    Example:
        >>> target = Gaussian(torch.tensor([4.0], dtype=torch.float64))
        >>> teacher = 0.5 * torch.eye(1, dtype=torch.float64)
        >>> round(gridwise_risk(target, target, teacher, direction=-0.5 * teacher, steps=4).xi, 6)
        -2.0
    """
    by_time = [population_statistics(target, features, [t]).quadratic(teacher, direction) for t in euler_times(steps)]
    return pool_quadratics(by_time)


def terminal_covariance(target: Gaussian, field: VelocityField, steps: int | None = None) -> Tensor:
    """Return the exact covariance of the samples that a field generates from N(0, I).

    The samples are linear in the noise, so it is enough to carry the identity matrix from t = 0 to 1.

    Args:
        target: The data distribution. Only its dimension is used.
        field: A velocity field that is linear in x.
        steps: The number of Euler steps. By default, the ODE is solved to a relative tolerance of 1e-10.

    Returns:
        The covariance `[d, d]`. The mean is 0.

    Example:
        >>> target = Gaussian(torch.tensor([4.0], dtype=torch.float64))
        >>> round(terminal_covariance(target, field=target).item(), 6)
        4.0
        >>> round(terminal_covariance(target, field=target, steps=2).item(), 6)
        0.64
    """
    d = len(target.variances)
    flow = torch.eye(d, dtype=torch.float64)
    if steps is not None:
        flow = sample_euler(field, flow, steps)
    else:

        def derivative(t: float, state: np.ndarray) -> np.ndarray:
            """Return the field's velocity at the d points of `state`, both flattened as SciPy's ODE solver has them."""
            return field(torch.from_numpy(state).reshape(d, d), flow.new_full((d,), t), None).numpy().ravel()

        end = solve_ivp(derivative, (0, 1), flow.numpy().ravel(), "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
        flow = torch.tensor(end).reshape(d, d)
    return flow.T @ flow


def w2_squared(target: Gaussian, covariance: Tensor) -> float:
    """Return the squared Wasserstein-2 distance between N(0, covariance) and the data distribution.

    Args:
        target: The data distribution.
        covariance: The covariance `[d, d]` of the samples, as from `terminal_covariance`.

    Returns:
        W₂², by the closed form for two Gaussians.

    Example:
        >>> target = Gaussian(torch.tensor([4.0], dtype=torch.float64))
        >>> w2_squared(target, torch.eye(1, dtype=torch.float64))  # (2 − 1)²
        1.0
    """
    root = target.variances.sqrt()
    overlap = torch.linalg.eigvalsh(root[:, None] * covariance * root).clamp(min=0).sqrt().sum()
    return float(covariance.trace() + target.variances.sum() - 2 * overlap)


def kl(target: Gaussian, covariance: Tensor) -> float:
    """Return the Kullback–Leibler divergence KL(N(0, covariance) ‖ target).

    Args:
        target: The data distribution.
        covariance: The positive definite covariance `[d, d]` of the samples, as from `terminal_covariance`.

    Returns:
        The divergence, in nats.

    Example:
        >>> target = Gaussian(torch.tensor([4.0], dtype=torch.float64))
        >>> round(kl(target, torch.eye(1, dtype=torch.float64)), 3)
        0.318
    """
    root = target.variances.sqrt()
    ratios = torch.linalg.eigvalsh(covariance / root[:, None] / root)
    return float((ratios - 1 - ratios.log()).sum() / 2)


def lipschitz(target: Gaussian, *fields: VelocityField) -> float:
    """Return a Lipschitz constant in x that is common to the fields, as the bounds on W₂² need.

    Args:
        target: The data distribution. Only its dimension is used.
        *fields: Velocity fields A(t)·x.

    Returns:
        The largest spectral norm of A(t), over the fields and 129 evenly spaced times.

    Raises:
        ValueError: If there is no field.

    Example:
        >>> target = Gaussian(torch.tensor([4.0], dtype=torch.float64))
        >>> round(lipschitz(target, target), 2)
        1.25
    """
    d, t = len(target.variances), torch.linspace(0, 1, 129, dtype=torch.float64)
    x, times = torch.eye(d, dtype=torch.float64).repeat(len(t), 1), t.repeat_interleave(d)
    matrices = (field(x, times, None).reshape(-1, d, d) for field in fields)
    return max(float(torch.linalg.matrix_norm(A, 2).max()) for A in matrices)


def straightness(target: Gaussian, steps: int) -> float:
    """Return γ of the paper's Theorem 4, which measures how much the true flow's paths Z bend.

    The exact path is √c(t)·Z₀, where c is the variance of x_t and s that of the data, so Z″ = s·c^(−3/2)·Z₀.

    Args:
        target: The data distribution.
        steps: The number of Euler steps.

    Returns:
        The largest mean of E|Z″|² over one step.

    Example:
        >>> round(straightness(Gaussian(torch.ones(1, dtype=torch.float64)), steps=1), 3)  # 2 + 3π/4
        4.356
    """
    roots, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(_QUADRATURE_NODES))
    t = (torch.arange(steps)[:, None] + (roots + 1) / 2) / steps
    return float(((target.variances**2 / target.marginal(t) ** 3).sum(2) @ weights / 2).max())


def continuous_constant(L: float) -> float:
    """Return the factor on the excess risk in the continuous-time bound on W₂² (the paper's Proposition 3).

    Args:
        L: The field's Lipschitz constant in x.

    Returns:
        exp(1 + 2L).

    Example:
        >>> round(continuous_constant(0.5), 3)
        7.389
    """
    return math.exp(1 + 2 * L)


def euler_constant(L: float) -> float:
    """Return the factor C_L in the Euler sampler's bound on W₂² (the paper's Theorem 4).

    Args:
        L: The field's Lipschitz constant in x.

    Returns:
        6·exp(r)/r, where r = 1 + √(1 + 12L²).

    Example:
        >>> round(euler_constant(0.5), 2)
        40.17
    """
    root = 1 + math.sqrt(1 + 12 * L**2)
    return 6 * math.exp(root) / root


def continuous_bound(target: Gaussian, field: VelocityField, L: float) -> float:
    """Return the upper bound on W₂² between the data and the samples of a field's ODE (the paper's Proposition 3).

    Args:
        target: The data distribution.
        field: A velocity field that is linear in x.
        L: Its Lipschitz constant in x, as from `lipschitz`.

    Returns:
        exp(1 + 2L) times the excess risk.

    Example:
        >>> from rfdistill.linear.features import LinearField
        >>> target = Gaussian(torch.tensor([4.0], dtype=torch.float64))
        >>> field = LinearField(target, 0.5 * torch.eye(1, dtype=torch.float64))  # half the true velocity
        >>> round(continuous_bound(target, field, L=lipschitz(target, field)), 2)
        4.41
    """
    return continuous_constant(L) * excess_risk(target, field)


def euler_bound(target: Gaussian, field: VelocityField, L: float, steps: int) -> float:
    """Return the upper bound on W₂² between the data and a field's Euler samples (the paper's Theorem 4).

    Args:
        target: The data distribution.
        field: A velocity field that is linear in x.
        L: Its Lipschitz constant in x, as from `lipschitz`.
        steps: The number K of Euler steps.

    Returns:
        C_L·(γ/K² + the excess risk at the sampler's times). See `euler_constant` for C_L and `straightness` for γ.

    Example:
        >>> target = Gaussian(torch.tensor([4.0], dtype=torch.float64))
        >>> few, many = (euler_bound(target, field=target, L=1.25, steps=steps) for steps in (4, 32))
        >>> few > many > 0  # even the true velocity has a discretisation error
        True
    """
    discretisation = straightness(target, steps) / steps**2
    return euler_constant(L) * (discretisation + excess_risk(target, field, euler_times(steps)))


def bound_gain(constant: float, risk: Quadratic, dimension: int) -> float:
    """Return how much the best ξ lowers the teacher's bound on W₂² (the paper's Proposition 3 and Theorem 4).

    Args:
        constant: The bound's factor, from `continuous_constant` or `euler_constant`.
        risk: The risk per coordinate as a quadratic in ξ: over all times for the continuous bound, and from
            `gridwise_risk` for Euler's.
        dimension: The number d of coordinates.

    Returns:
        constant·d·A²/D, where A²/D is what the best ξ takes off the risk (Eq. 15).

    Example:
        >>> bound_gain(constant=10.0, risk=Quadratic(R=1.0, A=-0.5, D=1.0), dimension=2)
        5.0
    """
    return constant * dimension * risk.gain


# Public aliases, which users' code may import.
population = population_statistics
grid = euler_times
gridwise = gridwise_risk
