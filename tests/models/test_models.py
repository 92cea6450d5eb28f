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
from support.commands import ROOT
from support.samples import network

import rfdistill
from rfdistill.errors import UserError
from rfdistill.flow import keys
from rfdistill.flow.sampling import Sampling
from rfdistill.models.convention import Convention
from rfdistill.models.exported import ExportInfo, export_model
from rfdistill.models.formats import folders
from rfdistill.models.network import extrapolate_weights

CPU = torch.device("cpu")
WEIGHTS = "diffusion_pytorch_model.safetensors"
DESCRIPTION = ExportInfo((1, 8, 8), (1, 8, 8), list("0123456789"), Sampling(4, shift=3.0))

PLAIN_DIFFUSERS = """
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


def test_plain_diffusers_gets_our_samples_from_an_exported_pipeline(tmp_path):
    attention = {"add_attention": True, "down_block_types": ["DownBlock2D", "AttnDownBlock2D"]}
    DDPMPipeline(network(**attention).module, FlowMatchEulerDiscreteScheduler()).save_pretrained(tmp_path / "mine")
    field = folders.load_network(tmp_path / "mine").with_convention(Convention("data_to_noise"))
    export_model(tmp_path / "model", {"teacher": [0.7]}, {"teacher": field}, DESCRIPTION, "card")
    torch.save(keys.draw_noise((0, "sample"), range(5), (1, 8, 8)), tmp_path / "x.pt")
    subprocess.run([sys.executable, "-c", PLAIN_DIFFUSERS, tmp_path / "model", tmp_path / "x.pt"], check=True)
    theirs = ((torch.load(tmp_path / "x.pt") + 1) * 127.5).clamp(0, 255)
    assert (rfdistill.load_model(tmp_path / "model").sample(5) - theirs).abs().max() < 0.51
    assert folders.load_network(tmp_path / "model").convention == Convention("data_to_noise")
    assert str(tmp_path) not in (tmp_path / "model/unet/config.json").read_text()


@pytest.mark.parametrize("weights", [{"a": [0.7]}, {"a": [1.5], "b": [-0.5]}, {"a": [1.0, 2.0], "b": [0.0, -1.0]}])
def test_an_export_is_the_field_that_was_exported(tmp_path, weights):
    networks = {"a": network(0), "b": network(1)}
    export_model(tmp_path / "model", weights, networks, DESCRIPTION, "card")
    model = rfdistill.load_model(tmp_path / "model")
    arguments = keys.draw_noise((0,), range(2), (1, 8, 8)), torch.full((2,), 0.9), torch.arange(2)
    expected = sum(values[-1] * networks[name](*arguments) for name, values in weights.items())
    torch.testing.assert_close(model.field(*arguments), expected)
    assert model.field.calls == len(weights)


def test_fractions_of_a_timestep_are_not_truncated():
    field, x = network(classes=None).with_convention(Convention(time_scale=1)), torch.ones(1, 1, 8, 8)
    assert not torch.equal(field(x, torch.tensor([0.2]), None), field(x, torch.tensor([0.8]), None))


def test_a_weight_step_extrapolates():
    a, b, c = (network(seed) for seed in range(3))
    weights = [field.module.conv_out.weight for field in (extrapolate_weights(a, (0.5, b), (-2.0, c)), a, b, c)]
    torch.testing.assert_close(weights[0], 2.5 * weights[1] + 0.5 * weights[2] - 2 * weights[3])


@pytest.mark.parametrize("options", [{"safe_serialization": False}, {"variant": "fp16"}, {"max_shard_size": "20KB"}])
def test_other_ways_of_saving_load_the_same_model(tmp_path, options):
    field = network()
    field.module.save_pretrained(tmp_path, **options)
    assert folders.load_network(tmp_path).digest == field.digest


def edit_config(folder, **changes):
    (folder / "config.json").write_text(json.dumps(json.loads((folder / "config.json").read_text()) | changes))


def test_a_key_from_another_tool_is_passed_over(tmp_path):
    network().module.save_pretrained(tmp_path / "theirs")
    edit_config(tmp_path / "theirs", trained_by="me")
    folders.save_network(folders.load_network(tmp_path / "theirs"), tmp_path / "ours")
    assert folders.load_network(tmp_path / "ours").digest == network().digest


def drop_a_weight(folder):
    save_file({k: v.clone() for k, v in load_file(folder / WEIGHTS).items() if k != "conv_out.bias"}, folder / "new")
    (folder / "new").replace(folder / WEIGHTS)


def pickle_with_code(folder):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(folder / "unpickled"),)

    (folder / WEIGHTS).unlink()
    torch.save({"weight": MakesFolder()}, folder / "diffusion_pytorch_model.bin")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (shutil.rmtree, "is not a folder"),
        (lambda folder: (folder / WEIGHTS).unlink(), "copy the weights"),
        (lambda folder: (folder / WEIGHTS).write_bytes((folder / WEIGHTS).read_bytes()[:999]), "cannot be loaded"),
        (lambda folder: edit_config(folder, _class_name="UNet2DConditionModel"), "only a diffusers UNet2DModel"),
        (lambda folder: edit_config(folder, block_out_channels=[16, 16]), "cannot be loaded"),
        (lambda folder: (folder / "model_index.json").write_text('{"vae": ["diffusers", "AutoencoderKL"]}'), "has no"),
        (drop_a_weight, r"conv_out\.bias"),
        (pickle_with_code, "cannot be loaded"),
    ],
)
def test_a_bad_model_folder_is_named(tmp_path, spoil, message):
    network().module.save_pretrained(tmp_path / "model")
    spoil(tmp_path / "model")
    with pytest.raises(UserError, match=message):
        folders.load_network(tmp_path / "model")
    assert not (tmp_path / "model/unpickled").exists()


def test_a_model_saved_by_another_program_loads():
    folder = ROOT.parent / "shared/data/fashion-teacher"
    if not folder.exists():
        pytest.skip("the Fashion-MNIST teacher is not beside this checkout")
    x, labels = keys.draw_noise((0,), range(2), (1, 28, 28)), torch.arange(2)
    theirs = UNet2DModel.from_pretrained(folder)(x, torch.full((2,), 500.0), labels).sample.detach()
    np.testing.assert_allclose(folders.load_network(folder)(x, torch.full((2,), 0.5), labels), theirs, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "file"), [({"variant": "fp16"}, "fp16.safetensors"), ({"safe_serialization": False}, "bin")]
)
def test_an_accelerate_checkpoint_comes_back_with_its_ema_replaced(tmp_path, options, file):
    from diffusers.training_utils import EMAModel

    plain, average, new = (network(seed) for seed in range(3))
    plain.module.save_pretrained(tmp_path / "checkpoint-9/unet")
    average.module.register_to_config(decay=0.99)
    average.module.half().save_pretrained(tmp_path / "checkpoint-9/unet_ema", **options)
    (tmp_path / "checkpoint-9/optimizer.bin").touch()
    found = folders.load_network(tmp_path / "checkpoint-9")
    assert found.module.conv_in.bias.equal(average.module.conv_in.bias.float())
    export_model(tmp_path / "model", {"a": [1.0]}, {"a": found.with_module(new.module)}, DESCRIPTION, "card")
    assert {path.name for path in (tmp_path / "model").iterdir()} == {"unet", "unet_ema", "README.md", "rfdistill.json"}
    path = tmp_path / f"model/unet_ema/diffusion_pytorch_model.{file}"
    assert (torch.load if file == "bin" else load_file)(path)["conv_in.bias"].equal(new.module.conv_in.bias.half())
    assert file != "bin" or EMAModel.from_pretrained(path.parent, UNet2DModel).decay == 0.99
    assert rfdistill.load_model(tmp_path / "model").sample(1).shape == (1, 1, 8, 8)
