"""Diffusers models are loaded and exported without change, and a bad model folder is refused."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from diffusers import DDPMPipeline, FlowMatchEulerDiscreteScheduler, UNet2DModel
from safetensors.torch import load_file, save_file
from support.builders import build_tiny_unet, extrapolate_weights
from support.commands import ROOT

import rfdistill
from rfdistill.errors import UserError
from rfdistill.flow import keys
from rfdistill.flow.sampling import Sampling
from rfdistill.models.convention import Convention
from rfdistill.models.export import ExportInfo, export_model
from rfdistill.models.formats import folders

CPU = torch.device("cpu")
WEIGHTS_FILE = "diffusion_pytorch_model.safetensors"
OUR_FILES = ("README.md", "rfdistill.json", "sample.py", "sampler.safetensors")
EXPORT_INFO = ExportInfo((1, 8, 8), (1, 8, 8), list("0123456789"), Sampling(4, shift=3.0))

PLAIN_DIFFUSERS_SCRIPT = """
import sys, torch
from diffusers import FlowMatchEulerDiscreteScheduler, UNet2DModel

unet, x = UNet2DModel.from_pretrained(sys.argv[1], subfolder="unet"), torch.load(sys.argv[2])
scheduler = FlowMatchEulerDiscreteScheduler.from_pretrained(sys.argv[1], subfolder="scheduler")
scheduler.set_timesteps(sigmas=[1 - i / 4 for i in range(4)])
with torch.no_grad():
    for t in scheduler.timesteps:
        x = scheduler.step(unet(x, t, torch.arange(len(x))).sample, t, x).prev_sample
assert "rfdistill" not in sys.modules
torch.save(x, sys.argv[2])
"""


@pytest.mark.slow
def test_plain_diffusers_gets_our_samples_from_an_exported_pipeline(tmp_path):
    attention = {"add_attention": True, "down_block_types": ["DownBlock2D", "AttnDownBlock2D"]}
    DDPMPipeline(build_tiny_unet(**attention).module, FlowMatchEulerDiscreteScheduler()).save_pretrained(
        tmp_path / "mine"
    )
    field = folders.load_network(tmp_path / "mine").with_convention(Convention("data_to_noise"))
    export_model(tmp_path / "model", {"teacher": [0.7]}, {"teacher": field}, EXPORT_INFO, "card")
    torch.save(keys.draw_noise((0, "sample"), range(5), (1, 8, 8)), tmp_path / "x.pt")
    subprocess.run([sys.executable, "-c", PLAIN_DIFFUSERS_SCRIPT, tmp_path / "model", tmp_path / "x.pt"], check=True)
    expected = ((torch.load(tmp_path / "x.pt") + 1) * 127.5).clamp(0, 255)
    assert (rfdistill.load_model(tmp_path / "model").sample(5) - expected).abs().max() < 0.51
    assert folders.load_network(tmp_path / "model").convention == Convention("data_to_noise")
    assert str(tmp_path) not in (tmp_path / "model/unet/config.json").read_text()


@pytest.mark.parametrize("weights", [{"a": [0.7]}, {"a": [1.5], "b": [-0.5]}, {"a": [1.0, 2.0], "b": [0.0, -1.0]}])
def test_an_export_is_the_field_that_was_exported(tmp_path, weights):
    networks = {"a": build_tiny_unet(0), "b": build_tiny_unet(1)}
    export_model(tmp_path / "model", weights, networks, EXPORT_INFO, "card")
    model = rfdistill.load_model(tmp_path / "model")
    arguments = keys.draw_noise((0,), range(2), (1, 8, 8)), torch.full((2,), 0.9), torch.arange(2)
    expected = sum(values[-1] * networks[name](*arguments) for name, values in weights.items())
    torch.testing.assert_close(model.field(*arguments), expected)
    assert model.field.calls == len(weights)


def test_fractions_of_a_timestep_are_not_truncated():
    field, x = build_tiny_unet(classes=None).with_convention(Convention(time_scale=1)), torch.ones(1, 1, 8, 8)
    assert not torch.equal(field(x, torch.tensor([0.2]), None), field(x, torch.tensor([0.8]), None))


def test_extrapolate_weights_follows_its_formula():
    a, b, c = (build_tiny_unet(seed) for seed in range(3))
    weights = [field.module.conv_out.weight for field in (extrapolate_weights(a, (0.5, b), (-2.0, c)), a, b, c)]
    torch.testing.assert_close(weights[0], 2.5 * weights[1] + 0.5 * weights[2] - 2 * weights[3])


@pytest.mark.parametrize("options", [{"safe_serialization": False}, {"variant": "fp16"}, {"max_shard_size": "20KB"}])
def test_other_ways_of_saving_load_the_same_model(tmp_path, options):
    field = build_tiny_unet()
    field.module.save_pretrained(tmp_path, **options)
    assert folders.load_network(tmp_path).digest == field.digest


def edit_config(folder, **changes):
    (folder / "config.json").write_text(json.dumps(json.loads((folder / "config.json").read_text()) | changes))


def test_an_unknown_config_key_is_ignored(tmp_path):
    build_tiny_unet().module.save_pretrained(tmp_path / "original")
    edit_config(tmp_path / "original", trained_by="me")
    folders.save_network(folders.load_network(tmp_path / "original"), tmp_path / "saved")
    assert folders.load_network(tmp_path / "saved").digest == build_tiny_unet().digest


def drop_a_weight(folder):
    save_file(
        {k: v.clone() for k, v in load_file(folder / WEIGHTS_FILE).items() if k != "conv_out.bias"}, folder / "new"
    )
    (folder / "new").replace(folder / WEIGHTS_FILE)


def replace_weights_with_code(folder):
    """Replace a model folder's weights with a pickle that would run code when loaded."""

    class MakesFolder:
        """An object whose unpickling makes a folder, which shows whether a loader ran code from a file."""

        def __reduce__(self):
            return os.mkdir, (str(folder / "unpickled"),)

    (folder / WEIGHTS_FILE).unlink()
    torch.save({"weight": MakesFolder()}, folder / "diffusion_pytorch_model.bin")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (shutil.rmtree, "is not a folder"),
        (lambda folder: (folder / WEIGHTS_FILE).unlink(), "copy the weights"),
        (
            lambda folder: (folder / WEIGHTS_FILE).write_bytes((folder / WEIGHTS_FILE).read_bytes()[:999]),
            "cannot be loaded",
        ),
        (lambda folder: edit_config(folder, _class_name="UNet3DConditionModel"), "only a diffusers UNet2DModel"),
        (lambda folder: edit_config(folder, block_out_channels=[16, 16]), "cannot be loaded"),
        (lambda folder: (folder / "model_index.json").write_text('{"vae": ["diffusers", "AutoencoderKL"]}'), "has no"),
        (drop_a_weight, r"conv_out\.bias"),
        (replace_weights_with_code, "cannot be loaded"),
    ],
)
def test_a_bad_model_folder_is_refused_with_its_cause(tmp_path, damage, message):
    build_tiny_unet().module.save_pretrained(tmp_path / "model")
    damage(tmp_path / "model")
    with pytest.raises(UserError, match=message):
        folders.load_network(tmp_path / "model")
    assert not (tmp_path / "model/unpickled").exists()


def test_a_model_saved_by_another_program_loads():
    folder = ROOT.parent / "shared/data/fashion-teacher"
    if not folder.exists():
        pytest.skip("the Fashion-MNIST teacher is not beside this checkout")
    x, labels = keys.draw_noise((0,), range(2), (1, 28, 28)), torch.arange(2)
    expected = UNet2DModel.from_pretrained(folder)(x, torch.full((2,), 500.0), labels).sample.detach()
    np.testing.assert_allclose(folders.load_network(folder)(x, torch.full((2,), 0.5), labels), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "file"), [({"variant": "fp16"}, "fp16.safetensors"), ({"safe_serialization": False}, "bin")]
)
def test_an_accelerate_checkpoint_comes_back_with_its_ema_replaced(tmp_path, options, file):
    from diffusers.training_utils import EMAModel

    trained, ema, new = (build_tiny_unet(seed) for seed in range(3))
    trained.module.save_pretrained(tmp_path / "checkpoint-9/unet")
    ema.module.register_to_config(decay=0.99)
    ema.module.half().save_pretrained(tmp_path / "checkpoint-9/unet_ema", **options)
    (tmp_path / "checkpoint-9/optimizer.bin").touch()
    loaded = folders.load_network(tmp_path / "checkpoint-9")
    assert loaded.module.conv_in.bias.equal(ema.module.conv_in.bias.float())
    export_model(tmp_path / "model", {"a": [1.0]}, {"a": loaded.with_module(new.module)}, EXPORT_INFO, "card")
    assert {path.name for path in (tmp_path / "model").iterdir()} == {"unet", "unet_ema", *OUR_FILES}
    path = tmp_path / f"model/unet_ema/diffusion_pytorch_model.{file}"
    assert (torch.load if file == "bin" else load_file)(path)["conv_in.bias"].equal(new.module.conv_in.bias.half())
    assert file != "bin" or EMAModel.from_pretrained(path.parent, UNet2DModel).decay == 0.99
    assert rfdistill.load_model(tmp_path / "model").sample(1).shape == (1, 1, 8, 8)
