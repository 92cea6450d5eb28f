"""The risk moments give the exact risk of every mixture, the best ξ and its standard error."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from rfdistill.flow import keys
from rfdistill.mixing.moments import RiskMoments
from rfdistill.mixing.quadratic import Quadratic, pool_quadratics, time_varying_gain


def draw_velocities(seed, rows=60):
    """Draw random targets u, teacher velocities v, student velocities v_pd and times t."""
    generator = keys.make_generator((seed,))
    return *torch.randn(3, rows, 5, generator=generator), torch.rand(rows, generator=generator)


def compute_risk_curve(u, v, v_pd, t, batch=1000, **options):
    """Add the rows to a `RiskMoments` in batches of `batch`, and return its risk curve."""
    moments = RiskMoments(**options)
    for parts in zip(*(tensor.split(batch) for tensor in (u, v, v_pd, t)), strict=True):
        moments.add(*parts)
    return moments.compute()


@given(st.integers(0, 999), st.floats(-5, 5), st.integers(1, 60))
def test_the_quadratic_equals_direct_evaluation_however_it_is_batched(seed, xi, batch):
    u, v, v_pd, t = (tensor.double() for tensor in draw_velocities(seed))
    mixing = compute_risk_curve(u, v, v_pd, t, batch, bins=2)
    errors = (u - v - xi * (v_pd - v)).square()
    assert mixing.overall.at(xi) == pytest.approx(errors.mean().item())
    assert mixing.by_time[1].at(xi) == pytest.approx(errors[t >= 0.5 - 5e-6].mean().item())
    assert mixing.record()["C"] == pytest.approx(((u - v) * (u - v_pd)).mean().item())
    best = torch.linalg.lstsq((v_pd - v).reshape(-1, 1), (u - v).reshape(-1, 1)).solution
    assert mixing.overall.xi == pytest.approx(best.item())


def test_standard_errors_match_repeated_draws_when_an_images_rows_are_correlated():
    fits = []
    for seed in range(300):
        u, v, v_pd, t = draw_velocities(seed, rows=400)
        shared = torch.randn(100, 1, generator=keys.make_generator((seed, "image"))).repeat_interleave(4, 0)
        fits.append(compute_risk_curve(u + (shared - 2) * (v_pd - v) + v, v, v_pd, t, draws=4))
    for estimates, stderrs in (
        ([fit.overall.xi for fit in fits], [fit.xi_stderr for fit in fits]),
        ([fit.overall.at(1) - fit.overall.R for fit in fits], [fit.change_stderr for fit in fits]),
    ):
        assert torch.tensor(stderrs).mean().item() == pytest.approx(torch.tensor(estimates).std().item(), rel=0.12)


def test_a_small_direction_survives_float32():
    u, v, _, t = draw_velocities(0)
    v_pd = v + 1e-3 * (u - v)
    assert compute_risk_curve(u, v, v_pd, t).overall.xi == pytest.approx(1000, rel=1e-3)


@pytest.mark.parametrize("rounding", [0.0, 1e-7])
def test_no_direction_returns_the_teacher(rounding):
    u, v, _, t = draw_velocities(0)
    mixing = compute_risk_curve(u, v, v * (1 + rounding), t, bins=100)
    assert (mixing.overall.has_direction, mixing.overall.xi, mixing.xi_stderr) == (False, 0, None)
    assert set(mixing.xi_by_time) == {0}


@given(st.lists(st.tuples(st.floats(-3, 3), st.floats(0.1, 3)), min_size=1, max_size=8))
def test_the_time_varying_gain_is_a_weighted_variance_of_xi(parts):
    slices = [Quadratic(100.0, A, D) for A, D in parts]
    A, D = torch.tensor(parts, dtype=torch.float64).T
    weights, xi = D / D.sum(), A / D
    assert time_varying_gain(slices) == pytest.approx((D.mean() * weights @ (xi - weights @ xi) ** 2).item(), abs=1e-9)
    assert pool_quadratics(slices).xi == pytest.approx((A.sum() / D.sum()).item(), abs=1e-9)
