"""A diffusion model, read as a flow, gives the samples of diffusers' own schedulers."""

import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import torch
from diffusers import (
    DDIMScheduler,
    DDPMScheduler,
    DPMSolverMultistepScheduler,
    EDMEulerScheduler,
    FlowMatchEulerDiscreteScheduler,
    UniPCMultistepScheduler,
)
from support.builders import build_tiny_unet, make_teacher_settings

from rfdistill.flow.fields import GuidedField
from rfdistill.flow.sampling import Sampling
from rfdistill.models.convention import Convention, default_timing
from rfdistill.models.schedule import read_scheduler
from rfdistill.models.stock_schedulers import align_scheduler, build_owner_sampling, list_stock_samplings
from rfdistill.models.teacher import LoadedModel

NOISE = torch.randn(3, 1, 8, 8, generator=torch.Generator().manual_seed(0))


def read_as_flow(network, scheduler):
    """Return `network` with the convention that the scheduler's config states, and no limit on its divisions."""
    stated = read_scheduler({**scheduler.config, "_class_name": type(scheduler).__name__})
    return network.with_convention(Convention(**default_timing(stated, 1000) | stated, min_gap=1e-4))


def take_euler_steps(network, x, times):
    for t, following in pairwise(times):
        x = x + (following - t) * network(x, torch.full((len(x),), t), None)
    return x


def assert_euler_is_ddim(network, scheduler, noise, steps):
    scheduler.set_timesteps(steps)
    expected = noise
    for timestep in scheduler.timesteps:
        expected = scheduler.step(network.module(expected, timestep).sample, timestep, expected).prev_sample
    power = scheduler.alphas_cumprod[scheduler.timesteps]
    total = power.sqrt() + (1 - power).sqrt()
    samples = take_euler_steps(
        read_as_flow(network, scheduler), noise / total[0], [*(power.sqrt() / total).tolist(), 1]
    )
    assert (samples - expected).abs().max() < 1e-3 * expected.abs().max()


@pytest.mark.parametrize("prediction", ["epsilon", "sample", "v_prediction"])
@pytest.mark.parametrize(
    "betas",
    [
        {},
        {"beta_schedule": "squaredcos_cap_v2"},
        {"beta_schedule": "scaled_linear", "beta_start": 0.00085, "beta_end": 0.012},
        {"num_train_timesteps": 20, "trained_betas": torch.linspace(0.01, 0.5, 20).tolist()},
    ],
    ids=["linear", "cosine", "scaled", "listed"],
)
def test_euler_steps_are_ddims(betas, prediction):
    scheduler = DDIMScheduler(clip_sample=False, prediction_type=prediction, **betas)
    assert_euler_is_ddim(build_tiny_unet(classes=None), scheduler, NOISE, steps=5)


@pytest.mark.parametrize("prediction", ["epsilon", "v_prediction"])
def test_euler_steps_are_those_of_edms_scheduler(prediction):
    network, scheduler = build_tiny_unet(classes=None), EDMEulerScheduler(prediction_type=prediction)
    scheduler.set_timesteps(5)
    expected = 80 * NOISE
    for timestep in scheduler.timesteps:
        output = network.module(scheduler.scale_model_input(expected, timestep), timestep).sample
        expected = scheduler.step(output, timestep, expected).prev_sample
    samples = take_euler_steps(read_as_flow(network, scheduler), 80 / 81 * NOISE, (1 / (1 + scheduler.sigmas)).tolist())
    torch.testing.assert_close(samples, expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("prediction", ["epsilon", "v_prediction"])
@pytest.mark.parametrize("steps", [1, 2, 5])
def test_the_stock_candidates_give_their_schedulers_samples(prediction, steps):
    config = {"beta_schedule": "scaled_linear", "prediction_type": prediction}
    schedulers = {
        "ddim": DDIMScheduler(**config, clip_sample=False),
        "dpm_solver": DPMSolverMultistepScheduler(**config),
        "unipc": UniPCMultistepScheduler(**config),
    }
    network = read_as_flow(build_tiny_unet(classes=None), schedulers["ddim"])
    for sampling in list_stock_samplings(network, Sampling(steps)):
        scheduler, expected = schedulers.pop(sampling.sampler), NOISE
        scheduler.set_timesteps(steps)
        for timestep in scheduler.timesteps:
            expected = scheduler.step(network.module(expected, timestep).sample, timestep, expected).prev_sample
        assert (sampling.run(network, NOISE) - expected).abs().max() < 1e-3 * expected.abs().max()
    assert not schedulers and list_stock_samplings(build_tiny_unet(), Sampling(steps)) == []


@pytest.mark.parametrize("prediction", ["epsilon", "sample", "v_prediction"])
@pytest.mark.parametrize(
    "options",
    [
        {"num_train_timesteps": 200, "clip_sample_range": 0.5},
        {"thresholding": True, "sample_max_value": 1.5, "dynamic_thresholding_ratio": 0.9},
        {"timestep_spacing": "trailing", "num_train_timesteps": 400},
        {"timestep_spacing": "linspace", "clip_sample": False, "num_train_timesteps": 300},
        {"steps_offset": 1, "set_alpha_to_one": False, "clip_sample": False, "beta_schedule": "scaled_linear"},
    ],
    ids=["clipped", "thresholded", "trailing", "linspace", "stable diffusion"],
)
def test_the_owners_sampling_is_that_of_diffusers_ddim(options, prediction):
    scheduler, expected = DDIMScheduler(prediction_type=prediction, **options), NOISE
    network = read_as_flow(build_tiny_unet(classes=None), scheduler)
    scheduler.set_timesteps(4)
    for timestep in scheduler.timesteps:
        expected = scheduler.step(network.module(expected, timestep).sample, timestep, expected).prev_sample
    samples = build_owner_sampling(network, scheduler.config, 4).run(network, NOISE)
    assert (samples - expected).abs().max() < 1e-3 * expected.abs().max()


def test_the_owner_of_a_flow_takes_euler_steps_with_the_schedulers_shift():
    config = FlowMatchEulerDiscreteScheduler(shift=3.0).config
    assert build_owner_sampling(build_tiny_unet(), config, 4, 2.0) == Sampling(4, shift=3.0, guidance=2.0)


@pytest.mark.parametrize("prediction", ["epsilon", "sample", "v_prediction"])
def test_euler_steps_by_hand_begin_at_the_first_level_and_clip(prediction):
    scheduler, sampling = DDPMScheduler(200, prediction_type=prediction, clip_sample_range=0.5), Sampling(3)
    network = read_as_flow(build_tiny_unet(classes=None), scheduler)
    x = sampling.apply_start(network, NOISE, None)
    for t, end in pairwise(sampling.times):
        x = x + (end - t) * GuidedField(network, 1.0)(x, torch.full((3,), t), None)

    # DDIM at the levels of the straight path from the last timestep's image to the data.
    power, expected = scheduler.alphas_cumprod, NOISE
    levels = [(s + (1 - s) * power[-1].sqrt(), (1 - s) * (1 - power[-1]).sqrt()) for s in sampling.times]
    levels = [(alpha / alpha.hypot(sigma), sigma / alpha.hypot(sigma)) for alpha, sigma in levels]
    for (alpha, sigma), (next_alpha, next_sigma) in pairwise(levels):
        timestep = torch.tensor(np.interp(-(alpha.item() ** 2), -power.numpy(), np.arange(200))).float()
        output = network.module(expected, timestep).sample
        data = {"epsilon": (expected - sigma * output) / alpha, "v_prediction": alpha * expected - sigma * output}
        data = data.get(prediction, output).clamp(-0.5, 0.5)
        expected = next_alpha * data + next_sigma * (expected - alpha * data) / sigma
    torch.testing.assert_close(x, expected, atol=2e-3, rtol=0)
    torch.testing.assert_close(sampling.run(network, NOISE), x)


@pytest.mark.parametrize(
    "scheduler",
    [DDPMScheduler(beta_schedule="sigmoid"), DDIMScheduler(rescale_betas_zero_snr=True)],
    ids=["sigmoid", "zero snr"],
)
def test_a_schedulers_own_noise_levels_are_read_and_stored(scheduler):
    convention = read_as_flow(build_tiny_unet(classes=None), scheduler).convention
    assert Convention.from_record(json.loads(json.dumps(convention.to_record()))) == convention
    power = (1 - torch.tensor(convention.betas, dtype=torch.float64)).cumprod(0)
    torch.testing.assert_close(power.float(), scheduler.alphas_cumprod)


def test_an_exported_scheduler_that_says_otherwise_is_corrected(tmp_path):
    true = DDPMScheduler(300, beta_schedule="sigmoid", prediction_type="v_prediction", clip_sample=False)
    DDPMScheduler().save_pretrained(tmp_path / "scheduler")
    align_scheduler(tmp_path, read_as_flow(build_tiny_unet(classes=None), true))
    written = DDPMScheduler.from_pretrained(tmp_path / "scheduler")
    torch.testing.assert_close(written.alphas_cumprod, true.alphas_cumprod)
    assert (written.config.prediction_type, written.config.clip_sample) == ("v_prediction", False)


def test_an_even_grid_calls_a_ddpm_at_the_timesteps_of_its_noise_levels():
    convention = Convention("data_to_noise", prediction="v", schedule="ddpm_linear")
    assert convention.to_timestep(torch.arange(4) / 4).tolist() == pytest.approx([999, 475, 258, 97], abs=1)


def test_a_flows_scheduler_states_no_schedule():
    assert read_scheduler({**FlowMatchEulerDiscreteScheduler().config, "_class_name": "FlowMatchEuler"}) == {}
    assert read_scheduler(DDPMScheduler().config)["schedule"] == "ddpm_linear"


@pytest.mark.slow
def test_a_published_ddpm_loads_by_name_and_gives_diffusers_samples():
    name = "google/ddpm-cifar10-32"
    model = LoadedModel.load(Path(name), make_teacher_settings(path=name), torch.device("cpu"))
    assert len(model.revision) == 40 and read_scheduler(model.scheduler)["prediction"] == "noise"
    noise = torch.randn(2, 3, 32, 32, generator=torch.Generator().manual_seed(0))
    assert_euler_is_ddim(model.network, DDIMScheduler.from_config(model.scheduler, clip_sample=False), noise, steps=4)
