"""Conditions reach the arguments that they are meant for, in a network, its export and its own sampler."""

import runpy

import diffusers
import numpy as np
import pytest
import torch
from support.builders import TINY_UNET, build_seeded
from torch import nn

import rfdistill
from rfdistill.data.space import PixelRange, RawValues
from rfdistill.errors import UserError
from rfdistill.flow.conditions import Conditions, drop_condition
from rfdistill.flow.fields import GuidedField
from rfdistill.flow.sampling import Sampling
from rfdistill.models.call import mark_conditions
from rfdistill.models.conditioning import Conditioning
from rfdistill.models.convention import Convention
from rfdistill.models.export import ExportInfo, export_model
from rfdistill.models.formats import folders
from rfdistill.models.formats.in_memory import copy_as_network

GENERATOR = torch.Generator().manual_seed(0)
TEXT, MASK = torch.randn(3, 5, 8, generator=GENERATOR), torch.arange(5) < torch.tensor([[2], [5], [3]])
IMAGE = torch.randint(256, (3, 1, 8, 8), generator=GENERATOR, dtype=torch.uint8)
X, T = torch.randn(3, 8, generator=GENERATOR), torch.tensor([0.1, 0.5, 0.9])


class Summing(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.ones(1))

    def forward(self, t, x, context, mask=None):
        words = 0 if context is None else (context * mask[..., None]).sum(1)
        return self.weight * x * t[:, None] + words


def bind(module, tensors, shape=(8,), call=None, null=None):
    conditioning = Conditioning(Conditions(tensors)[:1])
    network = copy_as_network(module, mark_conditions(call, tensors)).with_convention(Convention(time_scale=1))
    return network.with_conditioning(conditioning.with_null(null) if null else conditioning).bind_input(shape, 0)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("context", None),
        ("tokens", ["t", "x", "tokens"]),
        ("tokens", ["t", "x", "context:tokens", "mask:mask"]),
        ("tokens", lambda module, x, t, given: module(t, x, given["tokens"], given["mask"])),
    ],
)
def test_a_condition_reaches_the_argument_of_its_name_or_the_one_that_the_call_says(name, call):
    tensors = {name: TEXT, "mask": MASK}
    assert bind(Summing(), tensors, call=call)(X, T, tensors).equal(Summing()(T, X, TEXT, MASK))


def test_a_condition_that_is_lost_or_missing_is_named():
    with pytest.raises(
        UserError, match="would never receive the condition tokens, since its forward takes t, x, context"
    ):
        bind(Summing(), {"tokens": TEXT})
    with pytest.raises(UserError, match=r"data\.conditions=\{context:ARRAY\}"):
        bind(
            type("Needy", (Summing,), {"forward": lambda self, x, t, context, mask: x * t[:, None] + context[:, 0]})(),
            {"mask": MASK},
        )


def test_guidance_takes_the_null_condition_and_keeps_what_it_leaves_out(tmp_path):
    np.savez(tmp_path / "null.npz", context=np.ones((5, 8)))
    tensors, module = {"context": TEXT, "mask": MASK}, Summing()
    nulls = {"none": (None, None), "zeros": (0 * TEXT, MASK), str(tmp_path / "null.npz"): (1 + 0 * TEXT, MASK)}
    for null, arguments in nulls.items():
        network, unguided, given = bind(module, tensors, null=null), module(T, X, *arguments), module(T, X, TEXT, MASK)
        assert torch.allclose(GuidedField(network, 3.0)(X, T, tensors), unguided + 3 * (given - unguided), atol=1e-5)
    dropped = torch.tensor([True, False, True])
    assert network(X, T, drop_condition(tensors, dropped)).equal(torch.where(dropped[:, None], unguided, given))


def build_diffusers_case(name):
    """Return a diffusers model, the shape of its samples, its conditions, and its owner's call."""
    if name == "text":
        model = diffusers.UNet2DConditionModel(
            **{key: value for key, value in TINY_UNET.items() if key != "add_attention"},
            sample_size=8,
            in_channels=1,
            out_channels=1,
            cross_attention_dim=8,
            attention_head_dim=2,
        )
        tensors = {"encoder_hidden_states": TEXT, "encoder_attention_mask": MASK}
        return model, (1, 8, 8), tensors, lambda x, t: model(x, t, TEXT, encoder_attention_mask=MASK)
    if name == "image":
        model = diffusers.UNet2DModel(**TINY_UNET, sample_size=8, in_channels=2, out_channels=1)
        return model, (1, 8, 8), {"low_res": IMAGE}, lambda x, t: model(torch.cat([x, IMAGE / 127.5 - 1], 1), t)
    blocks = {
        "down_block_types": ["DownResnetBlock1D"] * 2,
        "up_block_types": ["UpResnetBlock1D"],
        "mid_block_type": "MidResTemporalBlock1D",
        "out_block_type": "OutConv1DBlock",
    }
    timing = {"time_embedding_type": "positional", "use_timestep_embedding": True, "act_fn": "mish"}
    model = diffusers.UNet1DModel(in_channels=4, out_channels=3, block_out_channels=[8, 16], **blocks, **timing)
    observed = TEXT[:, :1]
    return model, (3, 8), {"observed": observed}, lambda x, t: model(torch.cat([x, observed], 1), t)


@pytest.mark.parametrize("name", ["text", "image", "sequence"])
def test_diffusers_models_load_from_their_folders_and_their_exports_sample_alone(name, tmp_path):
    model, shape, tensors, call = build_seeded(build_diffusers_case, name)
    model.eval().save_pretrained(tmp_path / "in")
    loaded = folders.load_network(tmp_path / "in")
    with pytest.raises(UserError, match=r"data\.conditions|does not run on samples"):
        loaded.bind_input(shape, 0)
    convention = Convention(pixels=PixelRange() if len(shape) == 3 else RawValues())
    conditioning = Conditioning(Conditions(tensors)[:1]).with_null("zeros")
    network = loaded.with_convention(convention).with_conditioning(conditioning).bind_input(shape, 0)
    noise = torch.randn(3, *shape, generator=GENERATOR)
    assert torch.allclose(network(noise, T, tensors), call(noise, 1000 * T).sample, atol=1e-4)

    sampling = Sampling(2, guidance=2.0)
    export_model(tmp_path / "out", {"a": [1.0]}, {"a": network}, ExportInfo(shape, shape, None, sampling), "")
    exported = rfdistill.load_model(tmp_path / "out")
    expected = sampling.run(network, noise, Conditions(tensors))
    assert exported.sampling.run(exported.field, noise, tensors).equal(expected)
    arguments = conditioning.to_arguments(Conditions(tensors), convention.pixels)
    alone = runpy.run_path(tmp_path / "out/sample.py")["sample"](
        type(model).from_pretrained(tmp_path / "out"), noise, arguments
    )
    assert torch.allclose(alone, expected, atol=1e-4)
    assert exported.sample(5, conditions=tensors).shape == (5, *shape)
    with pytest.raises(UserError, match=f"needs {next(iter(tensors))}"):
        exported.sample(5)
