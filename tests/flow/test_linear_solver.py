"""A table of coefficients takes the steps of the sampler that it was traced from."""

from dataclasses import replace

import pytest
import torch

from rfdistill.flow import keys
from rfdistill.flow.fields import SamplingRules
from rfdistill.flow.sampling import Sampling
from rfdistill.results.methods import BEST_SAMPLER, single_network_method

NOISE = keys.draw_noise((0,), range(3), (5,)).double()


def curved_field(x, t, labels):
    return torch.sin(3 * x + t[:, None]) - x * t[:, None]


@pytest.mark.parametrize("sampler", ["euler", "heun", "midpoint", "multistep", "multistep_euler"])
@pytest.mark.parametrize("steps", [1, 3])
def test_a_traced_table_gives_its_samplers_samples(sampler, steps):
    sampling = Sampling(steps, sampler, shift=1.5)
    table = Sampling(sampling.calls, "traced", solver=sampling.to_linear_solver(SamplingRules()))
    torch.testing.assert_close(table.run(curved_field, NOISE), sampling.run(curved_field, NOISE))


def test_multistep_euler_has_the_textbook_coefficients():
    solver = Sampling(3, "multistep_euler").to_linear_solver(SamplingRules())
    assert solver.coefficients[-1] == pytest.approx((1, 1 / 3 - 1 / 6, 1 / 2, 1 / 3))


def test_a_method_keeps_its_table_only_on_its_own_grid():
    grid = Sampling(2, "multistep", start=0.3)
    fitted = replace(grid, sampler="fitted", solver=grid.to_linear_solver(SamplingRules()))
    resolve = single_network_method("improved", sampling=fitted).resolve_sampling
    assert resolve(Sampling(2), is_sampler_free=True, is_start_free=True) == fitted
    assert resolve(Sampling(4), is_sampler_free=True, is_start_free=True) == Sampling(4, start=0.3)
    assert resolve(Sampling(2, start=0.1), is_sampler_free=True, is_start_free=False) == Sampling(2, start=0.1)
    for fixed in (Sampling(1, "heun"), Sampling(1, "heun", start=0.3)):
        assert resolve(fixed, is_sampler_free=False, is_start_free=True) == fixed
    best = single_network_method(BEST_SAMPLER, sampling=grid)
    assert best.resolve_sampling(Sampling(2), is_sampler_free=False, is_start_free=True) == grid
