"""The linear theory's exact risks, distances and bounds agree with simulation and closed forms."""

import math

import numpy as np
import ot
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support.builders import build_tiny_unet

from rfdistill.flow import keys
from rfdistill.flow.path import Interpolant
from rfdistill.flow.sampling import sample_euler
from rfdistill.linear import distances, gaussian
from rfdistill.linear.distributions import Gaussian, GaussianMixture, draw_interpolants, normal
from rfdistill.linear.features import LinearField, exact_gaussian, legendre, mixture_oracle, random_features
from rfdistill.linear.layer import collect_layer_statistics
from rfdistill.linear.ridge import RidgePath
from rfdistill.linear.studies.base import fit_ridge_path
from rfdistill.mixing.moments import measure_risks
from rfdistill.models.head import find_head

TARGET = Gaussian(torch.tensor([0.3, 1.0, 4.0], dtype=torch.float64))
MIXTURE = GaussianMixture.square(2.0, 0.4)
FEATURES = legendre(2)


def fit_ridge_coefficients(seed, lam):
    """Fit a ridge teacher to 60 points of `TARGET`. Return its coefficients, and the student's minus those."""
    return fit_ridge_path(TARGET.sample, FEATURES, 60, (seed,)).coefficients(lam)


@pytest.mark.parametrize(
    ("target", "features", "best"),
    [(TARGET, exact_gaussian(TARGET), torch.eye(3)), (MIXTURE, mixture_oracle(MIXTURE), torch.eye(2).repeat(4, 1))],
)
def test_exact_velocities_are_the_conditional_means_and_transport_noise_to_data(target, features, best):
    coefficients = fit_ridge_path(target.sample, features, 200_000, (0,)).coefficients(1e-9)[0]
    torch.testing.assert_close(coefficients, best.double(), atol=0.03, rtol=0)
    real = target.sample(4000, keys.make_generator((1,)))
    points = sample_euler(target, normal(*real.shape, keys.make_generator((2,))), 100)
    assert distances.sliced_w2_squared(points[:, :2], real[:, :2]) < 0.05


def test_the_irreducible_risk_of_the_papers_gaussian_is_pi():
    target = Gaussian(torch.tensor([4.0], dtype=torch.float64))
    assert gaussian.excess_risk(target, lambda x, t, labels: 0 * x) == pytest.approx(5 - math.pi)


def test_feature_maps_are_normalised():
    batch = draw_interpolants(TARGET.sample, 100_000, (0,))
    basis = legendre(5)(torch.ones(100_000, 1, dtype=torch.float64), batch.t)
    torch.testing.assert_close(basis.T @ basis / len(basis), torch.eye(6).double(), atol=0.03, rtol=0)
    phi = random_features(3, 20_000, 2.0, (0,))(batch.x[:2], batch.t[:2])
    gap = torch.cat([batch.x[0] - batch.x[1], 4 * (batch.t[:1] - batch.t[1:2])])
    assert (phi[0] * phi[1]).mean().item() == pytest.approx(math.exp(-gap.square().sum() / 8), abs=0.03)


def test_exact_errors_match_simulation():
    teacher, direction = fit_ridge_coefficients(0, 1.0)
    field, batch = LinearField(FEATURES, teacher - direction), draw_interpolants(TARGET.sample, 200_000, (1,))
    simulated = (field(batch.x, batch.t) - TARGET(batch.x, batch.t)).square().sum(1).mean().item()
    assert gaussian.excess_risk(TARGET, field) == pytest.approx(simulated, rel=0.03)
    assert 3 * gaussian.population_statistics(TARGET, FEATURES).quadratic(teacher, direction).at(-1) == pytest.approx(
        simulated, rel=0.03
    )

    field, generator = LinearField(FEATURES, teacher), keys.make_generator((2,))
    points, real = sample_euler(field, normal(40_000, 3, generator), 50), TARGET.sample(40_000, generator)
    empirical = ot.gaussian.empirical_bures_wasserstein_distance(points.numpy(), real.numpy()) ** 2
    assert gaussian.w2_squared(TARGET, gaussian.terminal_covariance(TARGET, field, 50)) == pytest.approx(
        empirical, rel=0.06
    )


@settings(max_examples=8)
@given(st.lists(st.floats(-1, 1), min_size=3, max_size=3))
def test_terminal_errors_match_the_closed_form_for_a_diagonal_field(drift):
    M = torch.tensor(drift, dtype=torch.float64)
    covariance = gaussian.terminal_covariance(TARGET, lambda x, t, labels: TARGET(x, t) + 2 * t[:, None] * M * x)
    assert gaussian.w2_squared(TARGET, covariance) == pytest.approx(float(TARGET.variances @ M.expm1() ** 2), abs=1e-6)
    assert gaussian.kl(TARGET, covariance) == pytest.approx(float(((2 * M).expm1() - 2 * M).sum() / 2), abs=1e-6)


@settings(max_examples=10)
@given(st.integers(0, 999), st.floats(0.01, 20), st.integers(1, 16))
def test_each_bound_is_above_its_error_and_falls_by_its_gain(seed, lam, steps):
    teacher, direction = fit_ridge_coefficients(seed, lam)
    overall = gaussian.population_statistics(TARGET, FEATURES).quadratic(teacher, direction)
    on_grid = gaussian.gridwise_risk(TARGET, FEATURES, teacher, direction, steps)
    v, v_sd, v_grid = (LinearField(FEATURES, teacher + xi * direction) for xi in (0, overall.xi, on_grid.xi))
    L = gaussian.lipschitz(TARGET, v, v_sd, v_grid)
    continuous = [gaussian.continuous_bound(TARGET, field, L) for field in (v, v_sd)]
    discrete = [gaussian.euler_bound(TARGET, field, L, steps) for field in (v, v_grid)]
    for field, bound, nfe in zip((v, v_sd, v, v_grid), continuous + discrete, (None, None, steps, steps), strict=True):
        assert 0 < gaussian.w2_squared(TARGET, gaussian.terminal_covariance(TARGET, field, nfe)) <= bound
    assert continuous[0] - continuous[1] == pytest.approx(
        gaussian.bound_gain(math.exp(1 + 2 * L), overall, 3), rel=1e-5
    )
    assert discrete[0] - discrete[1] == pytest.approx(
        gaussian.bound_gain(gaussian.euler_constant(L), on_grid, 3), rel=1e-5
    )


def test_straightness_matches_finite_differences_of_the_exact_path():
    t = np.linspace(0, 1, 4001)
    path = np.sqrt(TARGET.marginal(torch.from_numpy(t)).numpy())
    acceleration = (np.gradient(np.gradient(path, t, axis=0), t, axis=0) ** 2).sum(1)
    assert gaussian.straightness(TARGET, 4) == pytest.approx(acceleration[:-1].reshape(4, -1).mean(1).max(), rel=5e-3)


def test_distances_of_clouds_with_known_answers():
    points = normal(500, 2, keys.make_generator((0,)))
    assert distances.sliced_w2_squared(points + torch.tensor([3.0, 4.0]), points) == pytest.approx(25 / 2)
    assert distances.mmd_squared(torch.zeros(1, 2), torch.ones(1, 2)) == pytest.approx(2 - 2 / math.e)
    assert distances.mode_mass_error(MIXTURE.means[[0, 0, 1, 2]], MIXTURE.means) == 0.25
    assert distances.covariance_error(2 * points, points) == pytest.approx(3)


@pytest.mark.parametrize(("convention", "channels"), [("noise_to_data", 1), ("data_to_noise", 3)])
def test_a_last_layers_statistics_predict_the_risk_of_the_network_it_is_written_into(convention, channels):
    field = build_tiny_unet(shape=(channels, 8, 8), classes=None, convention=convention)
    x0, x1 = (keys.draw_noise((seed,), range(6), (channels, 8, 8)) for seed in (0, 1))
    batches = [
        Interpolant.from_endpoints(x0[part], x1[part], torch.linspace(0, 1, 6)[part])
        for part in (slice(4), slice(4, 6))
    ]
    head = find_head(field, x0.shape[1:])
    statistics = collect_layer_statistics(field, head, batches)
    teacher, direction = RidgePath.from_statistics(statistics).coefficients(0.1)
    real = measure_risks({"original": field, "probed": head.with_coefficients(field, teacher - 2 * direction)}, batches)
    assert statistics.risk(head.get_coefficients(field).double()) == pytest.approx(real["original"], rel=1e-5)
    assert statistics.quadratic(teacher, direction).at(-2) == pytest.approx(real["probed"], rel=1e-5)


@pytest.mark.parametrize("counts", [(40, 40), (30, 47)])
def test_sliced_distance_is_that_of_pot(counts):
    a, b = (keys.draw_noise((index,), range(count), (2,)).double() + index for index, count in enumerate(counts))
    angles = torch.arange(32, dtype=torch.float64) * torch.pi / 32
    expected = ot.sliced_wasserstein_distance(
        a.numpy(), b.numpy(), projections=torch.stack([angles.cos(), angles.sin()]).numpy()
    )
    assert distances.sliced_w2_squared(a, b) == pytest.approx(expected**2)
