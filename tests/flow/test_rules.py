"""A network is sampled by its owner's rules: for Heun's last step, and for the channels and times of guidance."""

import json
from dataclasses import replace

import pytest
import torch
import yaml
from support.commands import ROOT, read_results_json, run_cli

from rfdistill import load_model
from rfdistill.flow import keys
from rfdistill.flow.fields import CachedField, CallCounter, GuidedField, SamplingRules, WeightedSum, get_rules
from rfdistill.flow.sampling import Sampling
from rfdistill.models.convention import Convention, format_override
from rfdistill.stages import Model

NOISE = keys.draw_noise((0,), range(5), (4,)).double()
LABELS = torch.arange(5)
SCALE = 2.5


class ToyField:
    """A velocity that depends on x, t, the label and a trainable `weight`, and mixes the channels."""

    calls = 1

    def __init__(self, rules):
        self.rules, self.weight = rules, torch.tensor(0.7, dtype=torch.float64, requires_grad=True)

    def __call__(self, x, t, labels):
        offset = -1.0 if labels is None else labels[:, None] / 3
        return torch.sin(self.weight * x.roll(1, 1) + 2 * t[:, None] + offset)


def integrate_by_hand(field, steps, is_guided, channels=4, ends_with_euler=False):
    """Return Heun's samples and their calls. `is_guided(step, node)` decides for a call at the time node/steps."""
    x, calls = NOISE, 0

    def velocity(x, step, node):
        nonlocal calls
        t = torch.full((len(x),), node / steps, dtype=x.dtype)
        v, calls = field(x, t, LABELS), calls + 1
        if not is_guided(step, node):
            return v
        calls += 1
        return v + (torch.arange(4) < channels) * (SCALE - 1) * (v - field(x, t, None))

    for step in range(steps):
        slope = velocity(x, step, step)
        if not (ends_with_euler and step == steps - 1):
            slope = (slope + velocity(x + slope / steps, step, step + 1)) / 2
        x = x + slope / steps
    return x, calls


def read_family_rules(name):
    preset = yaml.safe_load((ROOT / f"configs/family/{name}.yaml").read_text())
    return Convention.from_record(preset["teacher"]).sampling_rules


def test_heun_never_calls_a_denoiser_where_it_has_no_velocity():
    convention, std, times = Convention(prediction="data"), 0.02, []

    def exact_denoiser(x, t, labels):
        times.append(t[0].item())
        gain = t * std**2 / ((1 - t) ** 2 + (t * std) ** 2)
        return convention.to_velocity(gain[:, None] * x, x, t)

    unit = torch.ones(1, 1, dtype=torch.float64)  # the flow is linear, so this ends at the samples' deviation
    assert Sampling(4, "heun").run(exact_denoiser, unit).item() == pytest.approx(0.126, abs=1e-3)
    times.clear()
    exact_denoiser.rules = convention.sampling_rules
    assert Sampling(4, "heun").run(exact_denoiser, unit).item() == pytest.approx(0.0012, abs=1e-4)
    assert times == [0, 0.25, 0.25, 0.5, 0.5, 0.75, 0.75]
    assert Sampling(100, "heun").run(exact_denoiser, unit).item() < 2 * std


@pytest.mark.parametrize(
    ("prediction", "calls"), [("data", 5), ("noise", 5), ("velocity", 6), ("negative_velocity", 6)]
)
def test_only_heun_on_a_divided_velocity_changes_its_last_step(prediction, calls):
    rules = Convention(prediction=prediction).sampling_rules
    for sampler, expected in (("heun", calls), ("midpoint", 6), ("multistep", 3), ("euler", 3)):
        counter, sampling = CallCounter(ToyField(rules)), Sampling(3, sampler)
        sampling.run(counter, NOISE, LABELS)
        assert counter.total_calls / len(NOISE) == sampling.count_evaluations(rules) == expected
    assert Sampling(1, "heun").run(ToyField(rules), NOISE).equal(Sampling(1).run(ToyField(rules), NOISE)) == (
        calls == 5
    )


@pytest.mark.parametrize(
    ("rules", "is_guided", "options"),
    [
        (read_family_rules("sit"), lambda step, node: True, {"channels": 3}),
        (read_family_rules("repa"), lambda step, node: step >= 3, {}),
        (read_family_rules("jit"), lambda step, node: node > 1, {"ends_with_euler": True}),
        (SamplingRules(guidance_interval=(0.1 + 0.2, 1 - 0.3)), lambda step, node: 3 <= node <= 7, {}),
        (SamplingRules(False, 1, (0.0, 0.5), True), lambda step, node: step <= 5, {"channels": 1}),
    ],
    ids=["sit", "repa", "jit", "rounded ends", "all three"],
)
def test_guidance_keeps_to_its_channels_and_times_and_makes_no_other_calls(rules, is_guided, options):
    field, sampling = ToyField(rules), Sampling(10, "heun", guidance=SCALE)
    expected, calls = integrate_by_hand(field, 10, is_guided, **options)
    counter = CallCounter(WeightedSum({"toy": [1.0]}, {"toy": field}))
    torch.testing.assert_close(sampling.run(counter, NOISE, LABELS), expected)
    assert counter.total_calls == calls * len(NOISE)
    torch.testing.assert_close(Model(field, sampling).sample(NOISE, LABELS), expected)


def test_an_adaptive_solver_guides_by_the_time_of_each_call():
    def field(x, t, labels):
        return torch.full_like(x, 0.0 if labels is None else 1.0)

    field.rules = SamplingRules(guidance_interval=(0.25, 0.75), guidance_per_step=True)
    end = Sampling(4, "dopri5", guidance=3).run(field, torch.zeros(5, 1), LABELS)
    assert end[0].item() == pytest.approx(0.5 * 1 + 0.5 * 3, abs=0.02)


def test_sparse_backprop_weighs_only_the_calls_that_are_made():
    toy, sampling = ToyField(SamplingRules(True, 3, (0.5, 1.0))), Sampling(3, "heun", guidance=SCALE)

    def field(x, t, labels):
        return toy(x.detach(), t, labels)  # with no gradient from one call to the next, the mean is exact

    field.rules = toy.rules

    def gradient(samples):
        return torch.autograd.grad(samples.square().sum(), toy.weight)[0].item()

    exact = gradient(integrate_by_hand(field, 3, lambda step, node: node >= 2, 3, ends_with_euler=True)[0])
    # Five calls make four segments, of which one has two calls to draw from.
    drawn = {gradient(Model(field, sampling, (seed,)).sample(NOISE, LABELS)) for seed in range(12)}
    assert len(drawn) == 2 and sum(drawn) / 2 == pytest.approx(exact)


def test_wrappers_pass_the_rules_on():
    rules = SamplingRules(True, 3, (0.3, 1.0), True)
    mixture = WeightedSum({"a": [1.5], "b": [-0.5]}, {"a": ToyField(rules), "b": ToyField(rules)})
    assert get_rules(CallCounter(GuidedField(CachedField(mixture), 2.0))) == rules
    assert get_rules(CallCounter(lambda x, t, labels: x)) == SamplingRules()


def test_the_guidance_fields_round_trip_and_leave_other_digests_alone():
    plain = Convention(time_scale=1.0)
    guided = replace(plain, guidance_channels=3, guidance_interval=(0.3, 1.0), guidance_per_step=True)
    assert len({guided, Convention.from_record(json.loads(json.dumps(guided.to_record())))}) == 1
    assert plain.digest_fields() == {"name": "noise_to_data", "time_scale": 1.0} != guided.digest_fields()
    assert format_override("guidance_interval", guided.guidance_interval) == "teacher.guidance_interval=[0.3,1]"


def test_a_run_and_its_export_follow_the_rules(tmp_path):
    sizes = [size for size in (ROOT / "tests/stored/v2/overrides.txt").read_text().split() if "student" not in size]
    sizes = [size for size in sizes if not size.startswith(("mixing.checks", "mixing.bins", "eval.methods"))]
    rules = ["teacher.prediction=data", "teacher.guidance_interval=[0.5,1]", "teacher.guidance_per_step=true"]
    sampling = ["teacher.label_dropout=0.1", "eval.nfe=4", "eval.sampler=heun", "eval.guidance=2"]
    run_cli("train", *sizes, *rules, *sampling, f"out={tmp_path}/run")
    results, model = read_results_json(tmp_path / "run"), load_model(tmp_path / "run")
    counter = CallCounter(model.field)
    replace(model, field=counter).sample(1)
    # Two unguided Heun steps, one guided, and a guided Euler step.
    assert results["rows"][0]["network_calls"] == counter.total_calls == 2 + 2 + 4 + 2
    assert results["protocol"]["teacher"]["guidance_interval"] == [0.5, 1]
    card = (tmp_path / "run/model/README.md").read_text()
    assert "The last step is Euler's. Guidance applies only to steps that start at times from 0.5 to 1," in card
