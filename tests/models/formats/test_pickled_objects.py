"""Objects beside a checkpoint's weights are never opened, and come back whole in an export."""

import argparse
import collections
import copy
import dataclasses
import datetime
import enum
import functools
import importlib
import pickle
import shutil
import sys
import types
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.fabric.utilities.data import AttributeDict
from omegaconf import OmegaConf
from torch import nn

from rfdistill.errors import UserError
from rfdistill.models.formats.checkpoint_file import read_checkpoint_file
from rfdistill.models.formats.weight_location import find_weights

OWNERS_CODE = """
import collections, dataclasses, enum, lightning, torch

class Schedule(enum.Enum):
    COSINE = "cosine"

@dataclasses.dataclass
class Config:
    @dataclasses.dataclass(slots=True)
    class Data:
        sizes: list[int]

    data: Data
    schedule: Schedule

Size = collections.namedtuple("Size", "height width")

class Options(dict):
    def __init__(self, **items):
        super().__init__(items)
        self.__dict__ = self

class Holder:
    def __init__(self, content):
        self.content = content

class Flow(lightning.LightningModule):
    def __init__(self, config):
        super().__init__()
        self.save_hyperparameters()
        self.net = torch.nn.Linear(config.net.width, 2)
"""


@pytest.fixture
def owner(monkeypatch):
    """Return a module of classes that only the checkpoint's owner can import."""
    module = types.ModuleType("owners_code")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    exec(OWNERS_CODE, vars(module))
    return module


def build_layer(seed):
    torch.manual_seed(seed)
    return nn.Linear(3, 2)


def replace_weights(path):
    """Check that `path` holds layer 0, export layer 1 in its place, and return the new file."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "owners_code", None)  # importing it now fails
        content = read_checkpoint_file(path)
        location = find_weights(content.tree, build_layer(2), None, path.name)
        assert location.read(content.tree)["weight"].equal(build_layer(0).weight)
        content = pickle.loads(pickle.dumps(copy.deepcopy(content)))  # as on the way to a spawned process
        tree = location.with_weights(content.tree, build_layer(1).state_dict())
        dataclasses.replace(content, tree=tree).write(path.with_name("export.ckpt"))
    return path.with_name("export.ckpt")


def test_lightning_loads_an_export_with_its_hydra_config_unresolved(tmp_path, owner):
    resolved = []
    OmegaConf.register_new_resolver("spy", lambda: resolved.append(1), replace=True)
    values = {"net": {"width": 3, "of": "${net.width}"}, "list": [1, "${spy:}"], "out": Path("a/b"), "unset": "???"}
    config = OmegaConf.create(values | {"schedule": owner.Schedule.COSINE})
    weights = {f"net.{key}": value for key, value in build_layer(0).state_dict().items()}
    saved = {"state_dict": weights, "hyper_parameters": {"config": config}, "hparams_name": "kwargs"}
    torch.save(saved | {"pytorch-lightning_version": lightning.__version__}, tmp_path / "last.ckpt")
    export = replace_weights(tmp_path / "last.ckpt")
    OmegaConf.clear_resolver("spy")
    assert not resolved
    flow = owner.Flow.load_from_checkpoint(export, weights_only=False)
    assert flow.net.weight.equal(build_layer(1).weight)
    assert OmegaConf.to_container(flow.hparams.config) == values | {"schedule": owner.Schedule.COSINE}
    assert flow.hparams.config.net.of == 3


@pytest.mark.parametrize("is_zip", [True, False])
def test_metadata_of_any_class_comes_back_equal(tmp_path, owner, is_zip):
    config = owner.Config(owner.Config.Data([8, 8]), owner.Schedule.COSINE)
    metadata = {
        "dataclass": config,
        "structured": OmegaConf.structured(config),
        "tuple": owner.Size(8, 9),
        "mappings": [owner.Options(a=1), AttributeDict(b=2), collections.defaultdict(list, c=[3])],
        "losses": collections.deque([torch.tensor(0.5)], 4),
        "callbacks": {owner.Holder: argparse.Namespace(best=torch.tensor(0.1), every=datetime.timedelta(1))},
        "values": [np.float32(2), range(3), frozenset("a"), b"", b"\xff", Path("a"), torch.__version__, type(None)],
    }
    others = {"optimizer": functools.partial(torch.optim.Adam, lr=0.1), "rng": np.random.default_rng(0)}
    saved = {"model": build_layer(0).state_dict(), "metadata": metadata, "same": config, "array": np.arange(3)}
    torch.save(saved | others, tmp_path / "net.pt", _use_new_zipfile_serialization=is_zip)
    written = torch.load(replace_weights(tmp_path / "net.pt"), weights_only=False)
    assert written["metadata"] == metadata and written["same"] is written["metadata"]["dataclass"]
    assert list(map(type, written["metadata"]["mappings"])) == list(map(type, metadata["mappings"]))
    assert written["optimizer"].func is torch.optim.Adam and written["optimizer"].keywords == {"lr": 0.1}
    assert written["rng"].random() == np.random.default_rng(0).random() and written["array"].tolist() == [0, 1, 2]


def test_weights_in_a_mapping_of_the_owners_class_are_replaced_as_items_and_as_attributes(tmp_path, owner):
    torch.save(owner.Options(model=build_layer(0).state_dict()), tmp_path / "net.pt")
    written = torch.load(replace_weights(tmp_path / "net.pt"), weights_only=False)
    assert written["model"]["weight"].equal(build_layer(1).weight) and written.model is written["model"]


def test_a_network_among_the_hyperparameters_does_not_block_its_state_dict(tmp_path):
    layer = build_layer(0)
    torch.save({"state_dict": layer.state_dict(), "hyper_parameters": {"net": layer}}, tmp_path / "net.pt")
    written = torch.load(replace_weights(tmp_path / "net.pt"), weights_only=False)
    assert written["state_dict"]["weight"].equal(build_layer(1).weight)
    assert type(written["hyper_parameters"]["net"]) is nn.Linear


@pytest.mark.parametrize(
    ("make_content", "message"),
    [
        (lambda owner, state: {"model": build_layer(0), "epoch": 3}, r"linear\.Linear at model"),
        (lambda owner, state: {"model": state, "average": build_layer(1)}, r"linear\.Linear at average"),
        (lambda owner, state: {"model": state, "ema": owner.Holder([torch.ones(2, 3)])}, "Holder at ema"),
        (lambda owner, state: owner.Holder(state), r"owners_code\.Holder, and"),
    ],
)
def test_weights_that_only_a_pickled_object_holds_are_not_passed_over(tmp_path, owner, make_content, message):
    torch.save(make_content(owner, build_layer(0).state_dict()), tmp_path / "net.pt")
    with pytest.raises(UserError, match=f"{message}.*state_dict"):
        read_checkpoint_file(tmp_path / "net.pt")


@pytest.mark.parametrize("function", [shutil.copyfile, torch.save, importlib.import_module, enum.Enum])
def test_a_file_that_calls_a_function_is_refused(tmp_path, function):
    class CallsFunction:
        def __reduce__(self):
            return function, (str(tmp_path / "net.pt"), str(tmp_path / "unpickled"))

    torch.save({"model": build_layer(0).state_dict(), "hook": CallsFunction()}, tmp_path / "net.pt")
    with pytest.raises(UserError, match=f"{function.__name__}, and opening that could run code"):
        read_checkpoint_file(tmp_path / "net.pt")
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.filterwarnings("ignore:Detected pickle protocol")
def test_only_a_damaged_file_is_to_be_copied_again(tmp_path):
    for options in ({"_use_new_zipfile_serialization": False}, {"pickle_protocol": 4}):
        torch.save(build_layer(0), tmp_path / "net.pt", **options)
        with pytest.raises(UserError, match=r"could run code.*save the weights alone"):
            read_checkpoint_file(tmp_path / "net.pt")
    (tmp_path / "net.pt").write_bytes((tmp_path / "net.pt").read_bytes()[:500])
    with pytest.raises(UserError, match=r"cut short\): copy it again"):
        read_checkpoint_file(tmp_path / "net.pt")
