"""The right weights are read from checkpoints as people save them, and new ones go back to the same place."""

import argparse
import os

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file
from support import user_networks
from support.builders import NETWORKS_FILE

from rfdistill.errors import UserError
from rfdistill.models.formats import folders
from rfdistill.settings.teacher import NetworkSource

SOURCE = NetworkSource(f"{NETWORKS_FILE}:BatchNormUNet", {"width": 4})


def build_module(seed):
    """Return a small U-Net whose weights and BatchNorm statistics depend on `seed`."""
    torch.manual_seed(seed)
    module = user_networks.BatchNormUNet(4)
    module.down[1].running_mean.normal_()
    return module


def state_with_prefix(prefix, module):
    """Return the state dict of `module` with `prefix` before each name."""
    return {prefix + name: value for name, value in module.state_dict().items()}


def optimizer_state(module):
    return torch.optim.Adam(module.parameters()).state_dict()


# Each makes a checkpoint's content from the trained network and its EMA. Some hold the EMA alone.
LAYOUTS = {
    "bare": lambda trained, ema: ema.state_dict(),
    "ddp and compile": lambda trained, ema: {
        "net": state_with_prefix("module._orig_mod.", ema),
        "opt": optimizer_state(ema),
    },
    "lightning": lambda trained, ema: {
        "state_dict": state_with_prefix("net.", trained) | state_with_prefix("ema_net.", ema),
        "optimizer_states": [optimizer_state(trained)],
    },
    "torch's average": lambda trained, ema: {
        "model": trained.state_dict(),
        "ema": torch.optim.swa_utils.AveragedModel(ema).state_dict(),
    },
    "namespace and numpy": lambda trained, ema: {
        "model": trained.state_dict(),
        "model_ema1": ema.state_dict(),
        "model_ema2": trained.state_dict(),
        "args": argparse.Namespace(lr=np.float64(0.1)),
        "history": np.arange(3),
    },
    "half": lambda trained, ema: {
        "ema": {k: v.half() if v.is_floating_point() else v for k, v in state_with_prefix("", ema).items()}
    },
}
# Here the EMA holds parameters only, so buffers come from the trained network.
PARAMETER_EMA_LAYOUTS = {
    "by position": lambda trained, ema: {
        "model": state_with_prefix("module.", trained),
        "ema": {"shadow_params": list(ema.parameters())},
    },
    "by name": lambda trained, ema: {"model": trained.state_dict(), "ema": dict(ema.named_parameters())},
    "without dots": lambda trained, ema: {
        "state_dict": state_with_prefix("model.", trained)
        | {f"model_ema.{k.replace('.', '')}": v for k, v in ema.named_parameters()}
    },
}


def describe_structure(tree):
    """Return a checkpoint's keys, types and dtypes, without its values."""
    if isinstance(tree, dict):
        return [(key, describe_structure(value)) for key, value in tree.items()]
    return (
        [describe_structure(item) for item in tree]
        if isinstance(tree, list)
        else (type(tree), getattr(tree, "dtype", None))
    )


@pytest.mark.parametrize("layout", LAYOUTS | PARAMETER_EMA_LAYOUTS)
def test_the_ema_is_loaded_and_replaced_in_the_same_layout(tmp_path, layout):
    trained, ema, new = map(build_module, range(3))
    saved = (LAYOUTS | PARAMETER_EMA_LAYOUTS)[layout](trained, ema)
    torch.save(saved, tmp_path / "step_9.pt")
    network = folders.load_network(tmp_path / "step_9.pt", SOURCE)
    tolerances = {"atol": 2e-3 if layout == "half" else 0, "rtol": 0}
    torch.testing.assert_close(list(network.parameters()), list(ema.parameters()), **tolerances)
    statistics = (trained if layout in PARAMETER_EMA_LAYOUTS else ema).down[1].running_mean
    torch.testing.assert_close(network.module.down[1].running_mean, statistics, **tolerances)

    network.adapter.export(new, tmp_path / "model")
    written = torch.load(tmp_path / "model/step_9.pt", weights_only=False)
    assert describe_structure(written) == describe_structure(saved)
    reloaded = folders.load_network(tmp_path / "model/step_9.pt", SOURCE).module.state_dict()
    torch.testing.assert_close(reloaded, network.adapter.round_as_exported(new).state_dict(), atol=0, rtol=0)
    torch.testing.assert_close(reloaded, new.state_dict(), **tolerances)


def test_safetensors_are_exported_as_safetensors_and_other_weights_can_be_chosen(tmp_path):
    save_file(
        state_with_prefix("net.", build_module(0)) | state_with_prefix("ema.", build_module(1)),
        tmp_path / "net.safetensors",
        {"epoch": "9"},
    )
    network = folders.load_network(tmp_path / "net.safetensors", NetworkSource(SOURCE.network, SOURCE.args, "net"))
    network.adapter.export(build_module(2), tmp_path / "model")
    written = load_file(tmp_path / "model/net.safetensors")
    assert network.module.out.bias.equal(build_module(0).out.bias)
    assert written["net.out.bias"].equal(build_module(2).out.bias)
    assert written["ema.out.bias"].equal(build_module(1).out.bias)


class MakesFolder:
    """An object whose unpickling makes a folder, which shows whether a loader ran code from a file."""

    def __reduce__(self):
        return os.mkdir, ("unpickled",)


@pytest.mark.parametrize(
    ("make_content", "message"),
    [
        (lambda: user_networks.BatchNormUNet(6).state_dict(), r"label\.weight is \[10, 6\] in the file and \[10, 4\]"),
        (lambda: dict(list(build_module(0).state_dict().items())[:-1]), r"out\.bias is missing from the file"),
        (lambda: build_module(0).state_dict() | {"head.weight": torch.ones(1)}, r"head\.weight is not in the network"),
        (
            lambda: {
                "teacher": state_with_prefix("", build_module(0)),
                "student": state_with_prefix("", build_module(1)),
            },
            "weights=teacher or student",
        ),
        (
            lambda: {"model": state_with_prefix("", build_module(0)), "ema": {"all": torch.ones(3, 3)}},
            "EMA that does not fit",
        ),
        (lambda: {"model": state_with_prefix("", build_module(0)), "hook": MakesFolder()}, "could run code"),
        (lambda: build_module(0), r"pickled support\.user_networks\.BatchNormUNet.*state_dict"),
        (lambda: {"epoch": 3}, "holds no tensors"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused_with_its_cause(tmp_path, monkeypatch, make_content, message):
    monkeypatch.chdir(tmp_path)
    torch.save(make_content(), "net.pt")
    with pytest.raises(UserError, match=message):
        folders.load_network(tmp_path / "net.pt", SOURCE)
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (NetworkSource(), "name the class or function"),
        (NetworkSource("nowhere.py:Net"), "there is no file"),
        (NetworkSource(f"{NETWORKS_FILE}:Net"), "has no Net. Use one of Mlp"),
        (NetworkSource("no_such_package:Net"), "importing no_such_package failed"),
        (NetworkSource(f"{NETWORKS_FILE}:Mlp", {"depth": 2}), "unexpected keyword argument 'depth'"),
        (NetworkSource(f"{NETWORKS_FILE}:load_digit_tensors"), "not a network"),
        (NetworkSource(SOURCE.network, SOURCE.args, "ema"), "use one of root"),
    ],
)
def test_a_network_source_that_does_not_fit_is_refused_with_its_cause(tmp_path, source, message):
    torch.save(build_module(0).state_dict(), tmp_path / "net.pt")
    with pytest.raises(UserError, match=message):
        folders.load_network(tmp_path / "net.pt", source)


@pytest.mark.parametrize("text", ["width: 4\n", "\ufeff# mine\r\nwidth: 4\r\n", '{"width": 4}'])
def test_network_arguments_can_come_from_a_file(tmp_path, text):
    torch.save(build_module(0).state_dict(), tmp_path / "net.pt")
    (tmp_path / "args.yaml").write_text(text)
    source = NetworkSource(SOURCE.network, str(tmp_path / "args.yaml"))
    assert folders.load_network(tmp_path / "net.pt", source).width == 10
