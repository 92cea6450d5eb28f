"""The path, the samplers and the combinations of velocity fields follow their formulas."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support.builders import build_tiny_unet

from rfdistill.flow import keys
from rfdistill.flow.fields import CachedField, CallCounter, WeightedSum, mix_weights
from rfdistill.flow.path import Interpolant, time_bin
from rfdistill.flow.sampling import Sampling, sample_batches, sample_euler
from rfdistill.linear.distributions import Gaussian


def test_euler_converges_at_first_order_to_a_known_flow():
    noise = torch.randn(50, 2, dtype=torch.float64, generator=keys.make_generator((0,)))
    variances = torch.tensor([4.0, 0.25], dtype=torch.float64)
    errors = [
        (sample_euler(Gaussian(variances), noise, steps) - noise * variances.sqrt()).abs().max() for steps in (200, 400)
    ]
    assert errors[1] < 0.03
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.02)


@given(st.integers(1, 30))
def test_euler_uses_the_left_end_of_each_step(steps):
    end = sample_euler(lambda x, t, labels: t[:, None] * x, torch.ones(1, 1, dtype=torch.float64), steps)
    assert end.item() == pytest.approx(math.prod(1 + i / steps**2 for i in range(steps)))


def test_the_interpolant_runs_from_noise_to_data():
    batch = Interpolant.from_endpoints(torch.full((3, 1), 2.0), torch.full((3, 1), 10.0), torch.tensor([0, 0.25, 1]))
    assert batch.x.flatten().tolist() == [2, 4, 10]
    assert batch.u.flatten().tolist() == [8, 8, 8]


@given(st.integers(1, 200))
def test_each_grid_time_falls_in_its_own_bin(bins):
    assert time_bin(torch.tensor([i / bins for i in range(bins)]), bins).tolist() == list(range(bins))


def test_a_sample_does_not_depend_on_its_batch():
    def sample_in_batches(size):
        field, cpu = Gaussian(torch.ones(3)), torch.device("cpu")
        return torch.cat(list(sample_batches(field, (1,), range(10), (3,), Sampling(2), None, size, cpu)))

    assert torch.equal(sample_in_batches(3), sample_in_batches(10))
    assert len(sample_in_batches(3).unique(dim=0)) == 10


@pytest.mark.parametrize(("xi", "calls"), [(0.0, 1), (1.0, 1), (-2.5, 2), ([-1.0, 0.5], 2), ([0.0, 0.0], 1)])
def test_a_mixture_follows_its_formula_and_reports_its_network_calls(xi, calls):
    fields, calls_seen = {"teacher": build_tiny_unet(0), "student": build_tiny_unet(1)}, []
    x, t, labels = keys.draw_noise((0,), range(2), (1, 8, 8)), torch.tensor([0.2, 0.7]), torch.tensor([3, 4])
    v, v_pd = 0.5 * fields["teacher"](x, t, labels), 0.25 * fields["student"](x, t, labels)
    for field in fields.values():
        field.module.register_forward_hook(lambda *_: calls_seen.append(1))
    mixture = WeightedSum(mix_weights({"teacher": [0.5]}, {"student": [0.25]}, xi), fields)
    torch.testing.assert_close(mixture(x, t, labels), v + torch.tensor(xi).reshape(-1, 1, 1, 1) * (v_pd - v))
    assert mixture.calls == len(calls_seen) == calls


def test_a_cached_field_is_called_once_for_each_batch():
    calls_seen = []
    field = CachedField(lambda x, t, labels: calls_seen.append(1) or 2 * x)
    a, b = torch.ones(1), torch.zeros(1)
    assert [field(x, None, None).item() for x in (a, a, b)] == [2, 2, 0]
    assert len(calls_seen) == 2


VARIANCES = torch.tensor([4.0, 0.25], dtype=torch.float64)
NOISE = keys.draw_noise((0,), range(50), (2,)).double()


def max_sampling_error(sampling):
    """Return the largest error of `sampling` on a Gaussian flow whose end point is known exactly."""
    return (sampling.run(Gaussian(VARIANCES), NOISE) - NOISE * VARIANCES.sqrt()).abs().max().item()


@pytest.mark.parametrize("shift", [1.0, 3.0])
@pytest.mark.parametrize(("sampler", "order"), [("euler", 1), ("heun", 2), ("midpoint", 2), ("multistep", 2)])
def test_each_sampler_has_its_order_of_convergence(sampler, order, shift):
    coarse, fine = (max_sampling_error(Sampling(steps, sampler, shift)) for steps in (400, 800))
    # On this field the midpoint rule's leading error cancels, which gains it one order.
    assert math.log2(coarse / fine) == pytest.approx(order + (sampler == "midpoint"), abs=0.1)


def test_dopri5_converges_at_fifth_order_and_stays_within_the_times(monkeypatch):
    field, times, calls_and_errors = Gaussian(VARIANCES), [], []
    for tolerance in (1e-8, 1e-12):
        monkeypatch.setattr("rfdistill.flow.samplers.TOLERANCE", tolerance)
        times.clear()
        end = Sampling(8, "dopri5").run(lambda x, t, labels: times.append(t[0]) or field(x, t, labels), NOISE)
        calls_and_errors.append((len(times), (end - NOISE * VARIANCES.sqrt()).abs().max().item()))
    (few, coarse), (many, fine) = calls_and_errors
    assert math.log(coarse / fine) / math.log(many / few) > 4.5 and 0 <= min(times) < max(times) <= 1


@given(st.integers(1, 20), st.floats(0.2, 6))
def test_a_shifted_grid_is_that_of_diffusers(steps, shift):
    from diffusers import FlowMatchEulerDiscreteScheduler

    scheduler = FlowMatchEulerDiscreteScheduler(shift=shift)
    scheduler.set_timesteps(sigmas=[1 - i / steps for i in range(steps)])
    assert Sampling(steps, shift=shift).times == pytest.approx((1 - scheduler.sigmas).tolist(), abs=1e-6)


@pytest.mark.parametrize("sampler", ["euler", "heun", "midpoint", "multistep"])
def test_guidance_follows_its_formula_and_planned_calls_equal_counted_ones(sampler):
    def field(x, t, labels):
        return torch.full_like(x, 1.0 if labels is None else 3.0)

    field.calls = 1
    counter, sampling = CallCounter(field), Sampling(3, sampler, guidance=2.5)
    assert sampling.run(counter, torch.zeros(4, 1), torch.arange(4)).flatten().tolist() == pytest.approx([6.0] * 4)
    assert counter.total_calls == 4 * sampling.calls
