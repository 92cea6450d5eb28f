"""Checkpoints as people save them: the right weights come in, and new ones go back to the same place."""

import argparse
import os

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file
from support import owners
from support.theirs import OWNERS

from rfdistill.errors import UserError
from rfdistill.models.formats import folders
from rfdistill.models.formats.in_memory import as_network
from rfdistill.models.head import find_head
from rfdistill.settings.teacher import NetworkSource

SOURCE = NetworkSource(f"{OWNERS}:Normalised", {"width": 4})


def module(seed):
    torch.manual_seed(seed)
    made = owners.Normalised(4)
    made.down[1].running_mean.normal_()
    return made


def under(prefix, made):
    return {prefix + name: value for name, value in made.state_dict().items()}


def optimiser(made):
    return torch.optim.Adam(made.parameters()).state_dict()


# From the plain and the averaged network. The bare ones hold the average alone.
LAYOUTS = {
    "bare": lambda plain, ema: ema.state_dict(),
    "ddp and compile": lambda plain, ema: {"net": under("module._orig_mod.", ema), "opt": optimiser(ema)},
    "lightning": lambda plain, ema: {
        "state_dict": under("net.", plain) | under("ema_net.", ema),
        "optimizer_states": [optimiser(plain)],
    },
    "torch's average": lambda plain, ema: {
        "model": plain.state_dict(),
        "ema": torch.optim.swa_utils.AveragedModel(ema).state_dict(),
    },
    "namespace and numpy": lambda plain, ema: {
        "model": plain.state_dict(),
        "model_ema1": ema.state_dict(),
        "model_ema2": plain.state_dict(),
        "args": argparse.Namespace(lr=np.float64(0.1)),
        "history": np.arange(3),
    },
    "half": lambda plain, ema: {
        "ema": {k: v.half() if v.is_floating_point() else v for k, v in under("", ema).items()}
    },
}
PARAMETERS_ONLY = {
    "by position": lambda plain, ema: {
        "model": under("module.", plain),
        "ema": {"shadow_params": list(ema.parameters())},
    },
    "by name": lambda plain, ema: {"model": plain.state_dict(), "ema": dict(ema.named_parameters())},
    "without dots": lambda plain, ema: {
        "state_dict": under("model.", plain) | {f"model_ema.{k.replace('.', '')}": v for k, v in ema.named_parameters()}
    },
}


def outline(tree):
    if isinstance(tree, dict):
        return [(key, outline(value)) for key, value in tree.items() if not key.startswith("opt")]
    return [outline(item) for item in tree] if isinstance(tree, list) else (type(tree), getattr(tree, "dtype", None))


@pytest.mark.parametrize("layout", LAYOUTS | PARAMETERS_ONLY)
def test_the_average_comes_in_and_is_replaced_in_the_same_layout(tmp_path, layout):
    plain, ema, new = map(module, range(3))
    saved = (LAYOUTS | PARAMETERS_ONLY)[layout](plain, ema)
    torch.save(saved, tmp_path / "step_9.pt")
    network = folders.load_network(tmp_path / "step_9.pt", SOURCE)
    close = {"atol": 2e-3 * (layout == "half"), "rtol": 0}
    torch.testing.assert_close(list(network.parameters()), list(ema.parameters()), **close)
    statistics = (plain if layout in PARAMETERS_ONLY else ema).down[1].running_mean
    torch.testing.assert_close(network.module.down[1].running_mean, statistics, **close)

    network.adapter.export(new, tmp_path / "model")
    written = torch.load(tmp_path / "model/step_9.pt", weights_only=False)
    assert outline(written) == outline(saved) and not any(key.startswith("opt") for key in written)
    again = folders.load_network(tmp_path / "model/step_9.pt", SOURCE).module.state_dict()
    torch.testing.assert_close(again, network.adapter.round_as_exported(new).state_dict(), atol=0, rtol=0)
    torch.testing.assert_close(again, new.state_dict(), **close)


def test_safetensors_come_back_as_safetensors_and_another_place_can_be_named(tmp_path):
    save_file(under("net.", module(0)) | under("ema.", module(1)), tmp_path / "net.safetensors", {"epoch": "9"})
    network = folders.load_network(tmp_path / "net.safetensors", NetworkSource(SOURCE.network, SOURCE.args, "net"))
    network.adapter.export(module(2), tmp_path / "model")
    written = load_file(tmp_path / "model/net.safetensors")
    assert network.module.out.bias.equal(module(0).out.bias)
    assert written["net.out.bias"].equal(module(2).out.bias) and written["ema.out.bias"].equal(module(1).out.bias)


class MakesFolder:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (lambda: owners.Normalised(6).state_dict(), r"label\.weight is \[10, 6\] in the file and \[10, 4\]"),
        (lambda: dict(list(module(0).state_dict().items())[:-1]), r"out\.bias is missing from the file"),
        (lambda: module(0).state_dict() | {"head.weight": torch.ones(1)}, r"head\.weight is not in the network"),
        (lambda: {"teacher": under("", module(0)), "student": under("", module(1))}, "weights=teacher or student"),
        (lambda: {"model": under("", module(0)), "ema": {"all": torch.ones(3, 3)}}, "EMA that does not fit"),
        (lambda: {"model": under("", module(0)), "hook": MakesFolder()}, "could run code"),
        (lambda: module(0), r"pickled support\.owners\.Normalised.*state_dict"),
        (lambda: {"epoch": 3}, "holds no tensors"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_named(tmp_path, monkeypatch, saved, message):
    monkeypatch.chdir(tmp_path)
    torch.save(saved(), "net.pt")
    with pytest.raises(UserError, match=message):
        folders.load_network(tmp_path / "net.pt", SOURCE)
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (NetworkSource(), "name the class or function"),
        (NetworkSource("nowhere.py:Net"), "there is no file"),
        (NetworkSource(f"{OWNERS}:Net"), "has no Net. Use one of Core"),
        (NetworkSource("no_such_package:Net"), "importing no_such_package failed"),
        (NetworkSource(f"{OWNERS}:Core", {"depth": 2}), "unexpected keyword argument 'depth'"),
        (NetworkSource(f"{OWNERS}:digits"), "not a network"),
        (NetworkSource(SOURCE.network, SOURCE.args, "ema"), "use one of root"),
    ],
)
def test_code_that_does_not_fit_is_named(tmp_path, source, message):
    torch.save(module(0).state_dict(), tmp_path / "net.pt")
    with pytest.raises(UserError, match=message):
        folders.load_network(tmp_path / "net.pt", source)


@pytest.mark.parametrize("text", ["width: 4\n", "\ufeff# mine\r\nwidth: 4\r\n", '{"width": 4}'])
def test_arguments_come_from_a_file(tmp_path, text):
    torch.save(module(0).state_dict(), tmp_path / "net.pt")
    (tmp_path / "args.yaml").write_text(text)
    assert (
        folders.load_network(tmp_path / "net.pt", NetworkSource(SOURCE.network, str(tmp_path / "args.yaml"))).width
        == 10
    )


class Ending(torch.nn.Module):
    def __init__(self, layer, before=lambda x: x, after=lambda x: x):
        super().__init__()
        self.layer, self.before, self.after = layer, before, after

    def forward(self, x, t):
        return self.after(self.layer(self.before(x)))


def patches(x):
    return torch.nn.functional.pixel_unshuffle(x, 2).flatten(2).mT


def unpatched(tokens):
    return torch.nn.functional.pixel_shuffle(tokens.mT.unflatten(2, (4, 4)), 2)[:, :2]


@pytest.mark.parametrize(
    "ending",
    [
        Ending(torch.nn.Conv2d(2, 2, 3, padding="same", padding_mode="reflect", bias=False)),
        Ending(torch.nn.Conv2d(2, 4, 3, padding=2), after=lambda y: y[:, :2, 1:-1, 1:-1]),
        Ending(torch.nn.ConvTranspose2d(2, 2, 4, 2, 1), before=lambda x: x[..., ::2, ::2]),
        Ending(torch.nn.Linear(8, 16), patches, unpatched),
    ],
)
def test_a_last_layer_is_found_whatever_rearranges_its_output(ending):
    network, x = as_network(ending), torch.randn(3, 2, 8, 8)
    head = find_head(network, (2, 8, 8))
    new = torch.randn_like(head.get_coefficients(network))
    output = head.with_coefficients(network, new)(x, torch.zeros(3), None)
    torch.testing.assert_close(
        head.to_targets(output), head.to_features(network, ending.before(x)) @ new, atol=1e-5, rtol=0
    )


@pytest.mark.parametrize("after", [torch.tanh, torch.relu, lambda y: 2 * y])
def test_a_layer_that_is_not_the_last_word_is_no_head(after):
    assert find_head(as_network(Ending(torch.nn.Conv2d(2, 2, 1), after=after)), (2, 8, 8)) is None
