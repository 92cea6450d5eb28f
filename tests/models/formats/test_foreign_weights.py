"""Weights as other tools leave them are read rightly, or refused for what they are."""

import pytest
import torch
from peft import LoraConfig, get_peft_model_state_dict, inject_adapter_in_model
from safetensors.torch import save_file
from support.builders import build_tiny_unet
from torch import nn

from rfdistill.errors import UserError
from rfdistill.models.formats import folders
from rfdistill.models.formats.weight_location import find_weights
from rfdistill.settings.teacher import NetworkSource


def test_a_unets_variance_is_left_out():
    network, x, t = build_tiny_unet(classes=None, out_channels=2), torch.randn(2, 1, 8, 8), torch.rand(2)
    assert network.bind_input((1, 8, 8), 0)(x, t, None).equal(network.module(x, 1000 * t).sample[:, :1])


def test_an_ema_without_any_dots_is_read_and_written_under_its_keys():
    module = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2))
    state = module.state_dict()
    tree = {f"model.diffusion_model.{key}": value for key, value in state.items()}
    tree |= {f"model_ema.diffusion_model{key.replace('.', '')}": value + 1 for key, value in state.items()}
    location = find_weights(tree, module, None, "file")
    assert location.read(tree)["1.bias"].equal(state["1.bias"] + 1)
    assert find_weights(tree, module, location.name, "file") == location
    written = location.with_weights(tree, {key: 0 * value for key, value in state.items()})
    assert written.keys() == tree.keys() and all(bool(written[key].any()) != ("ema" in key) for key in tree)


def test_a_lora_in_the_weights_or_beside_them_is_named(tmp_path):
    base = build_tiny_unet().module
    adapted = inject_adapter_in_model(LoraConfig(r=2, target_modules=["conv1"]), build_tiny_unet().module)
    adapter = get_peft_model_state_dict(adapted)
    adapted.save_pretrained(tmp_path / "inside")
    base.save_pretrained(tmp_path / "beside/unet")
    save_file(adapter, tmp_path / "beside/style.safetensors")
    for name in ("inside", "beside"):
        with pytest.raises(UserError, match=r"a LoRA .* not merged .* merge it"):
            folders.load_network(tmp_path / name)
    assert folders.load_network(tmp_path / "beside", NetworkSource(weights="unet")).digest == build_tiny_unet().digest
    for tree in (adapted.state_dict(), {"model": base.state_dict(), "adapter": adapter}):
        with pytest.raises(UserError, match="holds a LoRA"):
            find_weights(tree, base, None, "file")
    assert find_weights(adapted.state_dict(), adapted, None, "file").name == "root"
