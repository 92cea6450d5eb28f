"""The shipped presets compose into the settings that they promise, and mistakes in a user's preset are reported."""

import pytest
import torch
import yaml
from hydra import compose, initialize_config_dir
from lightning import Trainer
from support.commands import ROOT, capture_error, run_cli
from support.hydra_config import compose_settings

from rfdistill.config.compose import CONFIGS
from rfdistill.config.resolvers import register_resolvers
from rfdistill.distill.flow_module import FlowModule
from rfdistill.models import unet
from rfdistill.models.convention import Convention

PRESETS = ["digits", "fashion_mnist", "cifar10", "fashion_mnist_cpu", "cifar10_cpu"]


@pytest.mark.parametrize("command", ["run", "train", "improve", "probe"])
@pytest.mark.parametrize("preset", PRESETS)
def test_every_preset_composes(command, preset):
    settings = compose_settings(command, f"experiment={preset}")
    assert settings.name == preset and preset.startswith(settings.data.name)
    assert (settings.scale == 1) == (command != "run") and settings.student.scale == settings.scale
    assert ("inception" in (settings.eval.features or [])) == (preset in ("fashion_mnist", "cifar10"))


def test_groups_override_a_preset():
    settings = compose_settings("improve", "experiment=cifar10_cpu", "data=folder", "data.root=x", "improve=large")
    assert (settings.data.name, settings.data.flips, settings.trainer.batch_size) == ("folder", True, 128)


@pytest.mark.parametrize(
    ("override", "expected"),
    [("gpus_per_node=4", (4, 4, 64)), ("gres=gpu:a100:2", (None, 2, 32)), ("mem_per_cpu=4G", (1, 1, None))],
)
def test_the_slurm_preset_starts_a_task_for_each_gpu_and_requeues(override, expected):
    register_resolvers(lambda config: "runs/run", usage="")
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        launcher = compose("run", ["hydra/launcher=slurm", f"hydra.launcher.{override}"], True).hydra.launcher
    assert (launcher.gpus_per_node, launcher.tasks_per_node, launcher.mem_gb) == expected and launcher.max_num_timeout


@pytest.mark.parametrize("command", ["run", "train", "improve", "probe"])
def test_the_published_protocol_overrides_an_experiments_evaluation(command):
    evaluation = compose_settings(command, "experiment=cifar10", "eval=published").eval
    assert (evaluation.samples, evaluation.against) == (50_000, "train")
    assert (evaluation.features, evaluation.nfe) == (["inception"], [32])


@pytest.mark.slow
@pytest.mark.parametrize(("preset", "shape"), [("cifar10", (3, 32, 32)), ("fashion_mnist", (1, 28, 28))])
def test_the_gpu_presets_build_and_take_a_step(preset, shape):
    settings = compose_settings("run", f"experiment={preset}")
    initial = unet.build_unet_for_images(settings.network, shape, None, Convention(), (0,))
    module = FlowModule(initial.clone(), **settings.teacher.as_kwargs())
    Trainer(max_steps=1, barebones=True).fit(module, torch.utils.data.DataLoader(torch.ones(2, *shape), 2))
    assert module.network.digest != initial.digest


@pytest.mark.parametrize(
    "text",
    [
        "- a list",
        "teacher: 5",
        "teacher: [1]",
        "eval: null",
        "seed: [",
        "defaults: 3",
        "defaults:\n  - {a: 1, b: 2}",
        "scale: ${",
        "3: 4",
        "\tseed: 1",
        "student:\n  steps: many",
        "data: {root: [1]}",
    ],
)
def test_a_mistake_in_a_users_preset_gets_one_error_line(text, tmp_path, capsys):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text(f"# @package _global_\n{text}\n")
    assert capture_error(capsys, "run", "--config-dir", tmp_path, "experiment=mine")


def test_a_preset_whose_package_header_follows_a_byte_order_mark_is_refused(tmp_path, capsys):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text("# @package _global_\nscale: 0.5\n", encoding="utf-8-sig")
    assert "byte-order mark" in capture_error(capsys, "run", "--config-dir", tmp_path, "experiment=mine")


@pytest.mark.parametrize("prefix", ["\ufeff", "---\n"])
def test_a_hidden_package_header_is_reported_in_a_preset_that_overrides_its_data(prefix, tmp_path, capsys):
    (tmp_path / "experiment").mkdir()
    preset = f"{prefix}# @package _global_\ndefaults:\n  - override /data: cifar10\n"
    (tmp_path / "experiment/mine.yaml").write_text(preset, encoding="utf-8")
    assert "byte-order mark or ---" in capture_error(capsys, "run", "--config-dir", tmp_path, "experiment=mine")


def test_a_value_in_a_users_preset_counts_as_set_just_as_a_typed_one(tmp_path, monkeypatch):
    jobs = []
    monkeypatch.setattr("rfdistill.commands.train.main", lambda job, settings: jobs.append(job))
    (tmp_path / "experiment").mkdir()
    network = yaml.safe_load((ROOT / "configs/network/tiny.yaml").read_text())
    name, value = next(iter(network.items()))  # an argument of theirs that is named and valued as one of ours
    preset = {"eval": {"samples": 70, "reference": None}, "network": {"_target_": "my.Net", name: value}}
    (tmp_path / "experiment/mine.yaml").write_text("# @package _global_\n" + yaml.safe_dump(preset))
    run_cli("train", "--config-dir", tmp_path, "experiment=mine", "network=tiny")
    assert "eval.samples" in jobs[0].user_keys and "eval.reference" not in jobs[0].user_keys
    assert jobs[0].config["network"] == {"_target_": "my.Net", name: value}
