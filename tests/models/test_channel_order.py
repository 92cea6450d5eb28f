"""Conditions that are joined as channels reach a network in the order of its training, whatever a dictionary's."""

import json
import runpy
from dataclasses import replace

import numpy as np
import pytest
import torch
from diffusers import UNet2DModel
from support.builders import TINY_UNET, build_seeded

import rfdistill
from rfdistill.data.images import ImageSet
from rfdistill.data.space import RawValues
from rfdistill.errors import UserError
from rfdistill.flow.sampling import Sampling
from rfdistill.models.channel_order import resolve_channel_order
from rfdistill.models.conditioning import Conditioning
from rfdistill.models.convention import Convention
from rfdistill.models.export import ExportInfo, export_model
from rfdistill.models.formats import folders
from rfdistill.models.formats.in_memory import copy_as_network

SHAPE, CONVENTION = (1, 4, 4), Convention(pixels=RawValues())
A, B, REST = torch.randn(3, 64, *SHAPE, generator=torch.Generator().manual_seed(0))
DATA = 0.6 * A - 0.3 * B + 0.3 * REST
TRAIN = replace(ImageSet.from_arrays(DATA.numpy(), None), conditions={"a": A.numpy(), "b": B.numpy()})


def build_network():
    module = build_seeded(UNet2DModel, **TINY_UNET, sample_size=4, in_channels=3, out_channels=1)
    network = copy_as_network(module, None).with_convention(CONVENTION)
    return network.with_conditioning(Conditioning(TRAIN[:1].read_conditions()))


def predict_noise(channels, timestep, return_dict):
    """The exact denoiser of `DATA`, for the channels b, the sample and a, and a cosine schedule."""
    (b, x, a), angle = channels.split(1, 1), timestep.view(-1, 1, 1, 1) * np.pi / 2000
    return (angle.sin() * (x - angle.cos() * (0.6 * a - 0.3 * b)) / (1 - 0.91 * angle.cos() ** 2),)


def test_the_risk_finds_the_order_and_the_samples_place_in_it():
    network = build_network()
    network.module.forward = predict_noise
    assert resolve_channel_order(network, TRAIN, CONVENTION, None, True).adapter.channels == ("b", "<sample>", "a")
    assert resolve_channel_order(network, TRAIN, CONVENTION, None, False).adapter.channels == ("<sample>", "a", "b")
    network.module.forward = lambda channels, *_, **__: (channels.mean(1, keepdim=True),)
    with pytest.raises(UserError, match="about as well"):
        resolve_channel_order(network, TRAIN, CONVENTION, None, True)


@pytest.mark.parametrize("channels", [("b", "<sample>", "a"), None], ids=["recorded", "released"])
def test_an_export_keeps_the_order_for_any_dictionary(channels, tmp_path):
    network = build_network().with_recorded_call({"channels": channels})
    export_model(tmp_path / "out", {"n": [1.0]}, {"n": network}, ExportInfo(SHAPE, SHAPE, None, Sampling(1)), "")
    assert ("channels" in json.loads((tmp_path / "out/rfdistill.json").read_text())) == bool(channels)
    parts, given = {"<sample>": REST[:2], "a": A[:2], "b": B[:2]}, {"b": B[:2], "a": A[:2]}
    velocity = network.module(torch.cat([parts[name] for name in channels or parts], 1), torch.zeros(2)).sample
    assert rfdistill.load_model(tmp_path / "out").field(REST[:2], torch.zeros(2), given).allclose(velocity, atol=1e-5)
    alone = runpy.run_path(tmp_path / "out/sample.py")["sample"](network.module, REST[:2], given)
    assert alone.allclose(REST[:2] + velocity, atol=1e-5)
    as_teacher = resolve_channel_order(folders.load_network(tmp_path / "out"), TRAIN, CONVENTION, None, True)
    assert as_teacher.adapter.channels == (channels or tuple(parts))
