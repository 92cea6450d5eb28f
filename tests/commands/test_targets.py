"""Lightning's and Hydra's habits: a data module, and `_target_` for a user's own data and architecture."""

import numpy as np
import pytest
import torch
from lightning import Trainer
from support.builders import make_data_settings
from support.commands import capture_error, read_results_json, run_cli

from rfdistill import load_model
from rfdistill.config.compose import compose_config
from rfdistill.config.convert import to_settings
from rfdistill.data.sources import load_splits
from rfdistill.lightning import FlowDataModule, FlowModule
from rfdistill.runtime.imports import instantiate
from rfdistill.settings.experiment import ExperimentSettings
from rfdistill.storage.cache import Cache

CODE = """
import torch

class Ring(torch.utils.data.Dataset):
    def __init__(self, size):
        self.size = size

    def __len__(self):
        return self.size

    def __getitem__(self, index):
        centre = torch.randn(2)
        return centre + 0.1 * torch.randn(2), {"centre": centre}

class Net(torch.nn.Module):
    def __init__(self, width):
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.Linear(5, width), torch.nn.SiLU(), torch.nn.Linear(width, 2))

    def forward(self, x, t, centre):
        return self.layers(torch.cat([x, t[:, None], centre], 1))
"""


def test_a_users_own_data_set_and_architecture_are_trained_exported_and_scored_again(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lab.py").write_text(CODE)
    own = ["data._target_=lab.py:Ring", "+data.size=300", "network._target_=lab.py:Net", "+network.width=32"]
    run_cli(
        "train", *own, "teacher.steps=300", "teacher.lr=1e-2", "eval.samples=40", "eval.nfe=8", "logger=csv", "out=run"
    )
    centres = torch.tensor([[1.0, -1.0]])
    samples = load_model("run/model", network="lab.py:Net").sample(50, conditions={"centre": centres})
    assert (samples.mean(0) - centres).abs().max() < 0.3
    run_cli("evaluate", "run=run", "eval.samples=20", "logger=csv")  # the random items come out the same again
    assert {row["samples"] for row in read_results_json(tmp_path / "run")["rows"]} == {20, 40}
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "another user"))
    assert "which you have not named" in capture_error(capsys, "evaluate", "run=run", "logger=csv")


def test_the_data_module_gives_a_users_trainer_the_commands_splits(tmp_path):
    rows = np.random.default_rng(0).normal(size=(100, 4)).astype(np.float32)
    np.savez(tmp_path / "a.npz", x=rows[:, :2], c=rows[:, 2:])
    named = {"samples": "x", "conditions": {"centre": "c"}}
    data = FlowDataModule(root=tmp_path / "a.npz", batch_size=100, **named)
    exec(CODE, scope := {})
    module = FlowModule(scope["Net"](8))
    Trainer(accelerator="cpu", max_steps=2, logger=False, enable_checkpointing=False).fit(module, data)
    expected = load_splits(make_data_settings("folder", tmp_path / "a.npz", **named), Cache(tmp_path)).test
    ((samples, given),) = data.test_dataloader()
    assert module.step == 2 and torch.cat([samples, given["centre"]], 1).equal(torch.tensor(rows[expected.rows]))


def test_hydras_own_keys_work_in_a_target():
    build = instantiate({"_target_": "torch.nn.Linear", "_args_": [2], "_partial_": True}, "key")
    assert build(3).weight.shape == (3, 2)


@pytest.mark.parametrize(
    ("key", "text", "value"), [("eval.samples", "2k", 2000), ("improve.budget", "1.5M", 1_500_000)]
)
def test_a_value_in_a_file_means_what_it_does_on_the_command_line(key, text, value):
    settings = to_settings(ExperimentSettings, compose_config("improve", [], {key: text}, {}))
    section, name = key.split(".")
    assert getattr(getattr(settings, section), name) == value
