"""A diffusion model is read as it was trained, or the run stops with the true cause. The models are exact."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import exact_diffusion
from support.builders import make_data_settings, make_teacher_settings
from support.exact_diffusion import SIZE, ExactDenoiser, ExactPolicy, draw_betas, draw_data, sample_ddim
from torch import nn

from rfdistill.data.sources import load_splits
from rfdistill.errors import UserError
from rfdistill.flow.sampling import Sampling
from rfdistill.models.call import CallSpec
from rfdistill.models.detect.candidates import list_candidates
from rfdistill.models.detect.scaling import _measure_chance_offset
from rfdistill.models.formats import folders
from rfdistill.models.formats.in_memory import copy_as_network
from rfdistill.models.stock_schedulers import build_owner_sampling
from rfdistill.models.teacher import LoadedModel, StoredTeacher, resolve_teacher
from rfdistill.storage.cache import Cache

NOISE = torch.randn(64, SIZE, generator=torch.Generator().manual_seed(0))
PREDICTIONS = ["noise", "data", "v"]


def make_splits(folder, action, state=None):
    np.savez(folder / "data.npz", action=action.numpy(), **({} if state is None else {"state": state.numpy()}))
    conditions = None if state is None else {"state": "state"}
    settings = make_data_settings("folder", folder / "data.npz", samples="action", conditions=conditions, kind="values")
    return load_splits(settings, Cache(folder / "cache"))


@pytest.fixture(scope="module")
def splits(tmp_path_factory):
    return make_splits(tmp_path_factory.mktemp("data"), draw_data(400)[0])


def read(module, splits, scheduler=None, stored=None, **overrides):
    model = LoadedModel(copy_as_network(module, None), {}, scheduler=scheduler or {})
    return resolve_teacher(model, make_teacher_settings(path="net.pt", **overrides), splits, False, stored)


def measure_distance(first, second):
    """Return the median over samples of their root mean square difference. A few samples change their mode."""
    return float((first - second).square().mean(1).sqrt().median())


@pytest.mark.parametrize("seed", range(18))
def test_written_noise_levels_give_the_owners_ddim_samples(splits, seed):
    betas, prediction = draw_betas(seed), PREDICTIONS[seed % 3]
    module, steps = ExactDenoiser(betas, prediction, stores_betas=True), (1, 2, 4, 10)[seed % 4]
    gap = {"min_gap": 1e-3} if prediction == "noise" else {}
    network = read(module, splits, check=False, prediction=prediction, **gap)
    leading = [index * (len(betas) // steps) for index in reversed(range(steps))]
    ours = build_owner_sampling(network, None, steps).run(network, NOISE)
    torch.testing.assert_close(ours, sample_ddim(module, NOISE, leading), atol=2e-3, rtol=0)
    # Our own grid begins where the schedule does: its first step is DDIM's from the last timestep.
    last = sample_ddim(module, NOISE, [len(betas) - 1])
    torch.testing.assert_close(Sampling(1).run(network, NOISE), last, atol=2e-3, rtol=0)


@pytest.mark.parametrize("seed", range(9))
def test_a_bare_schedule_is_measured_within_15000_passes_and_gives_the_owners_samples(splits, seed):
    betas, prediction = draw_betas(seed), PREDICTIONS[seed % 3]
    module, ExactDenoiser.passes = ExactDenoiser(betas, prediction), 0
    network = read(module, splits)
    assert 5000 < ExactDenoiser.passes <= 15_000 and network.convention.prediction == prediction
    owners = sample_ddim(module, NOISE, list(range(len(betas) - 1, -1, -max(1, len(betas) // 200))))
    # With few timesteps, much of the distance is the owner's own error of discretisation.
    assert measure_distance(Sampling(min(len(betas), 200)).run(network, NOISE), owners) < 0.03


def test_betas_in_a_checkpoint_are_used_and_an_ema_that_is_untrained_is_named(splits, tmp_path):
    betas = draw_betas(0)
    good = ExactDenoiser(betas, "v").state_dict()
    torch.save({"model": good, "ema": {"centres": 0 * good["centres"]}, "betas": betas}, tmp_path / "net.pt")
    source = {
        "network": f"{exact_diffusion.__file__}:ExactDenoiser",
        "args": {"betas": betas.tolist(), "prediction": "v"},
    }

    def read_file(**overrides):
        settings = make_teacher_settings(path=str(tmp_path / "net.pt"), **source, **overrides)
        model = LoadedModel.load(tmp_path / "net.pt", settings, torch.device("cpu"))
        return resolve_teacher(model, settings, splits, checked=False)

    with pytest.raises(UserError, match=r"barely trained.*teacher\.weights=model$"):
        read_file()
    convention = read_file(weights="model").convention
    assert convention.prediction == "v" and convention.betas == pytest.approx(betas.tolist())


def test_a_scheduler_that_does_not_fit_is_overruled_unless_the_user_names_it(splits, tmp_path):
    module, config = ExactDenoiser(torch.linspace(1e-3, 0.1, 200)), {"beta_schedule": "linear", "clip_sample": True}
    convention = read(module, splits, config).convention
    assert convention.timesteps == pytest.approx(200, rel=0.2) and convention.clip == 1
    (tmp_path / "config.json").write_text(json.dumps(config))
    with pytest.raises(UserError, match="on the noise levels that were measured"):
        read(module, splits, schedule=str(tmp_path / "config.json"))


def test_a_time_that_no_reading_fits_is_refused_without_blaming_the_data(splits):
    class Backwards(ExactDenoiser):
        def forward(self, x, t):
            return super().forward(x, 300 - t)

    with pytest.raises(UserError, match="does not behave like a flow model, or a diffusion model"):
        read(Backwards(torch.linspace(1e-3, 0.06, 300)), splits)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda action, state: (action, 0.6 * state + 0.1), "condition state is not normalised"),
        (lambda action, state: (action / 2, state), "not normalised as in the teacher's training"),
        (lambda action, state: (256 * action + 256, 256 * state + 256), "data is not normalised"),
        (lambda action, state: (action, state.flip(0)), "in the samples' order|condition state is not"),
    ],
    ids=["raw condition", "raw samples", "pixels", "shuffled"],
)
def test_data_is_blamed_where_it_is_the_cause(tmp_path, change, message):
    with pytest.raises(UserError, match=message):
        read(ExactPolicy(torch.linspace(1e-3, 0.2, 100)), make_splits(tmp_path, *change(*draw_data(400, True))))


def test_a_wrapper_is_told_the_network_inside_with_a_function_that_calls_it():
    class Wrapper(nn.Module):
        def __init__(self):
            super().__init__()
            self.model = ExactDenoiser(draw_betas(0))

        def forward(self, images):
            return self.model(images, torch.zeros(len(images))).square().mean()

    wrapper, t = Wrapper(), torch.full((64,), 5.0)
    with pytest.raises(UserError, match="The network is its model, a ExactDenoiser") as raised:
        list_candidates(wrapper, (SIZE,), 0, CallSpec())
    exec(raised.value.listing, namespace := {})
    assert namespace["call"](wrapper, NOISE, t, None).equal(wrapper.model(NOISE, t))


def test_a_restart_notices_changed_code_but_not_rounding(splits, tmp_path):
    module = ExactDenoiser(draw_betas(1), stores_betas=True)
    network = read(module, splits, check=False)
    folders.save_network(network, tmp_path / "teacher")
    stored = StoredTeacher(folders.read_manifest(tmp_path / "teacher"), network.digest)
    with module.register_forward_hook(lambda _, inputs, output: output * (1 + 1e-5)):
        assert read(module, splits, stored=stored).convention == network.convention
    module.register_forward_hook(lambda _, inputs, output: output * 1.02)
    with pytest.raises(UserError, match=r"code of ExactDenoiser.*has changed.*differs by 2\.0%"):
        read(module, splits, stored=stored)
    evaluated = LoadedModel(copy_as_network(module, stored.manifest["call"]), stored.manifest)
    with pytest.raises(UserError, match="has changed"):
        resolve_teacher(evaluated, make_teacher_settings(path="teacher"), splits, checked=True)


def test_a_run_of_format_4_goes_on_with_noise_at_time_zero(splits, tmp_path):
    module = ExactDenoiser(torch.linspace(1e-4, 0.02, 300))
    network = read(module, splits, check=False, schedule="ddpm_linear", timesteps=300)
    folders.save_network(network, tmp_path / "teacher")
    new_keys = ("fingerprint", "starts_at_zero", "betas", "clip", "clip_quantile")
    old = {key: value for key, value in folders.read_manifest(tmp_path / "teacher").items() if key not in new_keys}
    resumed = read(module, splits, stored=StoredTeacher(old, network.digest))
    assert resumed.convention == replace(network.convention, starts_at_zero=True) and resumed.digest == network.digest
    power = module.log_power[-1].exp().float()
    total = power.sqrt() + (1 - power).sqrt()
    velocity = (NOISE - module(total * NOISE, torch.full((64,), 299))) * total / power.sqrt()
    torch.testing.assert_close(Sampling(1).run(resumed, NOISE), NOISE + velocity, atol=1e-3, rtol=0)


@pytest.mark.parametrize("seed", range(5))
def test_a_few_groups_may_have_moments_of_their_own_but_not_another_scale(seed):
    generator, groups = torch.Generator().manual_seed(seed), torch.arange(128) % 8
    values = torch.randn(8, 12, generator=generator)[groups] + 0.1 * torch.randn(128, 12, generator=generator)
    standardised = (values - values.mean(0)) / values.std(0)
    chance = _measure_chance_offset(values, groups.numpy())
    assert (standardised - values).square().mean().sqrt() < chance < (3 * values - values).square().mean().sqrt()
    assert _measure_chance_offset(values, None) == 0
