"""Tied and renamed weights load as in their owner's code, which loads an export too, and its optimizer."""

from dataclasses import replace

import pytest
import torch
from safetensors.torch import load_model, save_model
from torch import nn

from rfdistill.errors import UserError
from rfdistill.models.formats.checkpoint_file import read_checkpoint_file
from rfdistill.models.formats.weight_location import find_weights


def build_tied(seed):
    """Return layers with a shared submodule, buffers included, and a tied parameter."""
    torch.manual_seed(seed)
    layers = nn.ModuleDict({"norm": nn.LayerNorm(3), "first": nn.Linear(3, 3), "last": nn.Linear(3, 3)})
    layers.norm.register_buffer("mean", torch.randn(3))
    nn.init.normal_(layers.norm.weight)
    layers["again"] = layers.norm
    layers.last.weight = layers.first.weight
    return layers


def load_and_export(path, module, new):
    """Load the checkpoint `path` into `module`, and write the weights of `new` over it."""
    content = read_checkpoint_file(path)
    location = find_weights(content.tree, module, None, path.name)
    module.load_state_dict(location.read(content.tree))
    replace(content, tree=location.with_weights(content.tree, new.state_dict())).write(path)


def assert_same_weights(actual, expected):
    torch.testing.assert_close(actual.state_dict(), expected.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda module: module,
        lambda module: nn.ModuleDict({"net": module}),
        lambda module: nn.ModuleDict({"net": build_tied(9), "ema": module}),
    ],
)
def test_tied_weights_that_were_saved_once_load_and_export(tmp_path, wrap):
    path, module, reloaded = tmp_path / "net.safetensors", build_tied(1), build_tied(3)
    save_model(wrap(build_tied(0)), str(path))
    load_and_export(path, module, build_tied(2))
    assert_same_weights(module, build_tied(0))
    load_model(wrap(reloaded), path)
    assert_same_weights(reloaded, build_tied(2))


@pytest.mark.parametrize("remove_duplicate", [True, False])
def test_an_ema_of_tied_parameters_is_replaced_under_each_of_its_names(tmp_path, remove_duplicate):
    ema, new = (dict(build_tied(seed).named_parameters(remove_duplicate=remove_duplicate)) for seed in (0, 2))
    torch.save({"model": build_tied(9).state_dict(), "ema": ema}, tmp_path / "net.pt")
    load_and_export(tmp_path / "net.pt", module := build_tied(1), build_tied(2))
    assert module.last.weight.equal(ema["first.weight"])
    torch.testing.assert_close(torch.load(tmp_path / "net.pt")["ema"], new)


def test_a_weight_is_missing_if_the_class_does_not_tie_it(tmp_path):
    save_model(build_tied(0), str(tmp_path / "net.safetensors"))
    untied = build_tied(1)
    untied.last.weight = nn.Parameter(torch.ones(3, 3))
    with pytest.raises(UserError, match=r"last\.weight is missing"):
        load_and_export(tmp_path / "net.safetensors", untied, untied)


@pytest.mark.filterwarnings("ignore:.*weight_norm.*deprecated")
def test_old_weight_norm_keys_load_into_the_parametrized_class_and_keep_their_names(tmp_path):
    def build(normalize, seed):
        torch.manual_seed(seed)
        return nn.Sequential(normalize(nn.Linear(3, 3)), nn.Linear(3, 3))

    old, x = build(nn.utils.weight_norm, 0), torch.eye(3)
    module, new = (build(nn.utils.parametrizations.weight_norm, seed) for seed in (1, 2))
    torch.save({"model": build(nn.utils.weight_norm, 9).state_dict(), "ema": old.state_dict()}, tmp_path / "net.pt")
    load_and_export(tmp_path / "net.pt", module, new)
    torch.testing.assert_close(module(x), old(x))
    old.load_state_dict(torch.load(tmp_path / "net.pt")["ema"])
    torch.testing.assert_close(old(x), new(x))


def test_an_optimizer_loads_from_an_export_with_its_settings_and_no_state(tmp_path):
    module = build_tied(0)
    optimizer = torch.optim.Adam(module.parameters(), lr=0.25)
    module.first.weight.sum().backward()
    optimizer.step()
    saved = {"model": module.state_dict(), "optimizer": optimizer.state_dict(), "step": 1}
    torch.save(saved | {"optimizer_states": [optimizer.state_dict()]}, tmp_path / "net.pt")
    load_and_export(tmp_path / "net.pt", build_tied(1), build_tied(2))
    written = torch.load(tmp_path / "net.pt")
    assert list(written) == ["model", "optimizer", "step", "optimizer_states"]
    for state in (written["optimizer"], *written["optimizer_states"]):
        resumed = torch.optim.Adam(module.parameters())
        resumed.load_state_dict(state)
        assert resumed.param_groups[0]["lr"] == 0.25 and not resumed.state
        resumed.step()
