"""An export samples as we do without rfdistill: through its `sample.py`, or a stock diffusers pipeline."""

import ast
import runpy
from dataclasses import replace

import pytest
import torch
from diffusers import DDIMPipeline, DDPMPipeline, DDPMScheduler, DiffusionPipeline, UNet2DModel
from support.builders import DIGIT_LABELS, DIGIT_POINTS, build_tiny_unet
from support.habits import Habits
from torch import nn

from rfdistill import load_model
from rfdistill.data.space import PixelRange
from rfdistill.flow import keys
from rfdistill.flow.fields import SamplingRules
from rfdistill.flow.gaussian_start import GaussianStart
from rfdistill.flow.sampling import Sampling
from rfdistill.models.convention import Convention
from rfdistill.models.export import ExportInfo, export_model
from rfdistill.models.formats import folders
from rfdistill.models.formats.in_memory import copy_as_network
from rfdistill.models.function_source import render_module
from rfdistill.models.stock_schedulers import align_with_ddim

SHAPE, LABELS = (1, 8, 8), torch.tensor([0, 3, 9, 3])
NOISE = keys.draw_noise((0, "sample"), range(4), SHAPE)
SHORT_DDPM = Convention("data_to_noise", 200, "noise", schedule="betas", timesteps=200, betas=(0.015,) * 200)
GRID = Sampling(3, "multistep", start=0.3)
TABLE = GRID.to_linear_solver(SamplingRules())
FITTED = replace(
    GRID, sampler="fitted", solver=replace(TABLE, coefficients=(*TABLE.coefficients[:3], (0.9, 0.1, 0.2, 0.3)))
)


def export(folder, networks, sampling, weights=None):
    """Export `networks` with a Gaussian start, and return the `sample` of the export's script."""
    is_conditional = networks["a"].is_conditional
    start = GaussianStart.fit(DIGIT_POINTS[:200], *((DIGIT_LABELS[:200], 10) if is_conditional else ()))
    info = ExportInfo(SHAPE, SHAPE, list("0123456789") if is_conditional else None, sampling)
    started = {name: network.with_start(start) for name, network in networks.items()}
    export_model(folder, weights or {"a": [1.0]}, started, info, "card")
    source = (folder / "sample.py").read_text()
    imports = [
        ast.unparse(node) for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Import | ast.ImportFrom)
    ]
    assert [line for line in imports if line != "import runpy"] == [
        "import json",
        "from pathlib import Path",
        "import torch",
    ]
    return runpy.run_path(str(folder / "sample.py"))["sample"]


def assert_samples_are_ours(images, model):
    """Check images in about [−1, 1] against the model's own samples, both before and after they are rounded."""
    labels = LABELS if model.classes else None
    expected = model.space.decode(model.sampling.run(model.field, NOISE, labels))
    assert (images - expected).abs().max() < 2e-4 * expected.abs().max()
    saved = model.sample(4, labels=LABELS.tolist() if model.classes else None)
    assert (saved - ((images + 1) * 127.5).clamp(0, 255)).abs().max() < 1


@pytest.mark.parametrize(
    ("convention", "sampling", "classes"),
    [
        (Convention(pixels=PixelRange((0.1,), (0.3,))), FITTED, 10),
        (Convention("data_to_noise", prediction="noise", schedule="ddpm_linear"), FITTED, None),
        (Convention("data_to_noise", prediction="v", schedule="ddpm_cosine"), Sampling(2, "midpoint", 2.0), None),
        (Convention("data_to_noise", 1, "noise", schedule="edm"), Sampling(2, "heun", start=0.2), None),
        (replace(SHORT_DDPM, clip=0.5, null_class=10), Sampling(3, "heun", guidance=2.0, start=0.1), 11),
        (replace(SHORT_DDPM, prediction="data", clip=2.0, clip_quantile=0.9), Sampling(3, shift=0.05), None),
        (Convention(null_class=0, guidance_channels=1), Sampling(2, guidance=2.0), 11),
        (
            Convention(null_class=10, guidance_interval=(0.3, 0.7), guidance_per_step=True),
            Sampling(4, "heun", guidance=3.0),
            11,
        ),
    ],
    ids=["fitted", "ddpm", "v", "edm", "clipped", "thresholded", "guided", "guided at times"],
)
def test_the_script_gives_our_samples(tmp_path, convention, sampling, classes):
    sample = export(tmp_path / "model", {"a": build_tiny_unet(classes=classes).with_convention(convention)}, sampling)
    images = sample(UNet2DModel.from_pretrained(tmp_path / "model"), NOISE, LABELS if classes else None)
    assert_samples_are_ours(images, load_model(tmp_path / "model"))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_the_script_runs_a_network_in_half_precision(tmp_path, dtype):
    sample = export(tmp_path / "model", {"a": build_tiny_unet()}, Sampling(2))
    module = UNet2DModel.from_pretrained(tmp_path / "model")
    expected = sample(module, NOISE, LABELS)
    torch.testing.assert_close(sample(module.to(dtype), NOISE.to(dtype), LABELS), expected, atol=0.06, rtol=0)


def test_the_script_mixes_networks(tmp_path):
    networks, weights = {"a": build_tiny_unet(0), "b": build_tiny_unet(1)}, {"a": [1.0, 2.0], "b": [0.0, -1.0]}
    sample = export(tmp_path / "model", networks, Sampling(3), weights)
    modules = [UNet2DModel.from_pretrained(tmp_path / "model" / name) for name in networks]
    assert_samples_are_ours(sample(modules, NOISE, LABELS), load_model(tmp_path / "model"))


@pytest.mark.parametrize(
    ("habits", "call"),
    [
        (Habits(output="second of two", time="column"), ["x", "t_column", "y", "output1"]),
        (Habits(output="dictionary", labels="dictionary"), ["x", "t", "y.kind:y"]),
        (Habits(output="variance before", knob="guidance off"), ["x", "t", "y", "knob:1.0", "output1"]),
        (Habits(output="variance after", labels="dictionary"), "function"),
    ],
)
def test_the_script_calls_a_users_class_as_we_do(tmp_path, trunks, habits, call):
    habits.write(tmp_path, trunks[True])
    code = runpy.run_path(str(tmp_path / "net.py"))
    module, function = code["Net"]().eval(), code["call"] if call == "function" else None
    module.load_state_dict(torch.load(tmp_path / "net.pt"))
    network = copy_as_network(module, function or call).bind_input(SHAPE, 10)
    null_class = "none" if habits.labels == "dictionary" else 10
    network = network.with_convention(Convention(time_scale=1, null_class=null_class))
    sample = export(tmp_path / "model", {"a": network}, replace(FITTED, guidance=1.5))
    images = sample(module, NOISE, LABELS)
    assert_samples_are_ours(images, load_model(tmp_path / "model", network=module, call=function))


def test_the_script_passes_one_hot_labels_and_flat_images(tmp_path):
    class Flat(nn.Linear):
        def forward(self, x, t, y):
            return super().forward(torch.cat([x, t, y], 1))

    module = Flat(64 + 1 + 10, 64)
    network = copy_as_network(module, ["x_flat", "t_column", "y_onehot"]).bind_input(SHAPE, 10)
    sample = export(tmp_path / "model", {"a": network.with_convention(Convention(time_scale=1))}, Sampling(2))
    assert_samples_are_ours(sample(module, NOISE, LABELS), load_model(tmp_path / "model", network=module))


def test_other_steps_than_a_fitted_solvers_get_a_warning_and_multistep(tmp_path, caplog):
    export(tmp_path / "model", {"a": build_tiny_unet()}, FITTED)
    model = load_model(tmp_path / "model")
    assert model.sampling == model.with_sampling(3).sampling == FITTED and not caplog.text
    assert model.with_sampling(5).sampling == replace(GRID, nfe=5) and "made for 3 fitted steps" in caplog.text


@pytest.mark.parametrize(
    ("prediction", "name", "steps", "clip"),
    [("noise", "epsilon", 2, None), ("v", "v_prediction", 3, None), ("noise", "epsilon", 4, 1.0)],
)
def test_euler_steps_for_a_pipeline_run_in_a_stock_ddim_pipeline(tmp_path, prediction, name, steps, clip):
    DDPMPipeline(build_tiny_unet(classes=None).module, DDPMScheduler(prediction_type=name)).save_pretrained(
        tmp_path / "in"
    )
    convention = Convention("data_to_noise", prediction=prediction, schedule="ddpm_linear", clip=clip)
    network = folders.load_network(tmp_path / "in").with_convention(convention)
    sampling = align_with_ddim(network, Sampling(steps))
    sample = export(tmp_path / "model", {"a": network}, sampling)

    pipeline = DiffusionPipeline.from_pretrained(tmp_path / "model")
    images = pipeline(4, torch.Generator().manual_seed(1), num_inference_steps=steps, output_type="np").images
    noise = torch.randn(4, *SHAPE, generator=torch.Generator().manual_seed(1))
    model = load_model(tmp_path / "model")
    expected = (model.sampling.run(model.field, noise) / 2 + 0.5).clamp(0, 1)
    torch.testing.assert_close((sample(pipeline.unet, noise) / 2 + 0.5).clamp(0, 1), expected, atol=2e-3, rtol=0)
    assert type(pipeline) is DDIMPipeline and 0.05 < expected.mean() < 0.95
    torch.testing.assert_close(torch.from_numpy(images).movedim(-1, 1), expected, atol=2e-3, rtol=0)


SCALE = 2.0


def double(x):
    return SCALE * torch.relu(x)


def test_a_call_function_is_copied_with_what_it_uses_or_else_not_at_all():
    def call(module: Convention, x, t, condition):
        return module(double(x)) + replace(Sampling(1), nfe=3).nfe

    exec(render_module(call), scope := {})
    assert scope["call"](torch.neg, torch.tensor(2.0), None, None) == -1 and "NOISE" not in scope
    assert render_module(lambda module, x, t, condition: x) is None and render_module(assert_samples_are_ours) is None


@pytest.mark.parametrize("is_flat", [False, True])
def test_a_pipelines_usual_loader_gives_the_samples_that_were_scored_or_refuses(is_flat, tmp_path):
    DDPMPipeline(build_tiny_unet(classes=None).module, DDPMScheduler()).save_pretrained(tmp_path / "ddpm")
    for file in list(tmp_path.glob("ddpm/*/*")) if is_flat else ():
        file.rename(tmp_path / "ddpm" / file.name)
        if not any(file.parent.iterdir()):
            file.parent.rmdir()
    network = folders.load_network(tmp_path / "ddpm").with_convention(SHORT_DDPM)
    networks = {"a": network.with_start(GaussianStart.fit(DIGIT_POINTS[:200]))}
    info, folder = ExportInfo(SHAPE, SHAPE, None, FITTED, tuned=True), tmp_path / "model"
    export_model(folder, {"a": [1.0]}, networks, info, "card", is_sampler_chosen=True)
    expected = (FITTED.run(networks["a"], NOISE) / 2 + 0.5).clamp(0, 1).movedim(1, 3)
    for loader in (DiffusionPipeline, DDPMPipeline):
        pipeline = loader.from_pretrained(folder, trust_remote_code=True)
        torch.testing.assert_close(
            torch.tensor(pipeline(4, latents=NOISE, output_type="np").images), expected, atol=1e-3, rtol=0
        )
    with pytest.raises(ValueError, match="num_inference_steps=3"):
        pipeline(num_inference_steps=50)
    with pytest.raises(OSError, match="scheduler_config"):
        DDPMScheduler.from_pretrained(folder, subfolder=None if is_flat else "scheduler")
    assert_samples_are_ours(FITTED.run(networks["a"], NOISE), load_model(folder))
