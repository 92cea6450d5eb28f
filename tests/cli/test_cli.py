import subprocess
import sys

import pytest
import torch
from hydra import compose, initialize_config_dir
from lightning import Trainer
from support.commands import refusal, rfdistill

from rfdistill.cli import overrides
from rfdistill.cli.convert import resolved, typed
from rfdistill.cli.hydra_app import CONFIGS, register_resolvers
from rfdistill.cli.main import COMMANDS
from rfdistill.models import unet
from rfdistill.models.convention import Convention
from rfdistill.settings.experiment import Experiment
from rfdistill.training.flow_module import FlowModule

PRESETS = ["digits", "fashion_mnist", "cifar10", "fashion_mnist_cpu", "cifar10_cpu"]


def settings(command, *arguments):
    register_resolvers(command, "", arguments)
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return typed(Experiment, resolved(compose(command, list(arguments))))


@pytest.mark.parametrize("command", ["run", "train", "improve", "probe"])
@pytest.mark.parametrize("preset", PRESETS)
def test_every_preset_composes(command, preset):
    composed = settings(command, f"experiment={preset}")
    assert composed.name == preset and preset.startswith(composed.data.name)
    assert (composed.scale == 1) == (command != "run") and composed.student.scale == composed.scale
    assert ("inception" in (composed.eval.features or [])) == (preset in ("fashion_mnist", "cifar10"))


def test_groups_override_a_preset():
    composed = settings("improve", "experiment=cifar10_cpu", "data=folder", "data.root=x", "improve=large")
    assert (composed.data.name, composed.data.flips, composed.improve.batch_size) == ("folder", True, 128)


def test_the_slurm_preset_starts_a_task_for_each_gpu_and_requeues():
    arguments = ["hydra/launcher=slurm", "hydra.launcher.gpus_per_node=4"]
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        launcher = compose("run", arguments, return_hydra_config=True).hydra.launcher
    assert launcher.tasks_per_node == 4 and launcher.max_num_timeout > 0


@pytest.mark.slow
@pytest.mark.parametrize(("preset", "shape"), [("cifar10", (3, 32, 32)), ("fashion_mnist", (1, 28, 28))])
def test_the_gpu_presets_build_and_take_a_step(preset, shape):
    composed = settings("run", f"experiment={preset}")
    start = unet.for_images(composed.network, shape, None, Convention(), (0,))
    module = FlowModule(start.clone(), **composed.teacher.options())
    Trainer(max_steps=1, barebones=True).fit(module, [torch.ones(2, *shape)])
    assert module.network.digest != start.digest


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("flags", [["--help"], ["--cfg", "job"]])
def test_help_and_cfg_work_on_every_command(command, flags, capsys):
    try:
        rfdistill(command, *flags)
    except SystemExit as stop:
        assert stop.code == 0
    output = capsys.readouterr().out
    assert f"rfdistill {command}: " in output if flags == ["--help"] else ": " in output


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"], ["run", "scale=0"]])
def test_help_and_bad_values_do_not_wait_for_torch(arguments):
    run = subprocess.run([sys.executable, "-X", "importtime", "-m", "rfdistill", *arguments], capture_output=True)
    assert b"rfdistill.cli.main" in run.stderr and b"torch" not in run.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("rnu", "is no command"),
        ("run scael=0.5", "scael is no setting"),
        ("run +teacher.stpes=5", "stpes is no setting"),
        ("run experiment=mnist", "fashion_mnist_cpu"),
        ("run scale=0", "scale=0.0 is out of range"),
        ("run scale=nan", "scale=nan is out of range"),
        ("run scale=big", "scale is not valid"),
        ("run scale=0,5", "add -m"),
        ("run scale", "key=value"),
        ("run teacher.steps=0", "teacher.steps=0"),
        ("run teacher.convention=backwards", "noise_to_data"),
        ("run eval.nfe=[0]", "eval.nfe=0"),
        ("run eval.features=[clip]", "timm/<name>"),
        ("run eval.features=[timm/no_such_model]", "no_such_model"),
        ("run eval.methods=[best]", "eval.methods=best"),
        ("run data=folder", "data.root=PATH"),
        ("run data=folder data.root=nowhere", "is not a folder"),
        ("run data.image_size=16", "data=folder only"),
        ("run teacher.path=nowhere", "is not a folder"),
        ("run network.norm_num_groups=5", "network"),
        ("run trainer.nodes=2", "needs a launcher"),
        ("improve scale=0.5", "unscaled"),
        ("improve improve.directions=[north] eval.features=classifier", "self_sample"),
        ("evaluate", "run is not set"),
        ("evaluate run=nowhere", "no finished run"),
        ("sample model=nowhere", "no exported model"),
        ("report runs=nowhere", "is not a folder"),
        ("dashboard entity=me", "wandb login"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(arguments, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cause in refusal(capsys, *arguments.split())
    assert not list(tmp_path.iterdir())


def test_a_preset_whose_header_is_hidden_is_not_silently_ignored(tmp_path, capsys):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text("# @package _global_\nscale: 0.5\n", encoding="utf-8-sig")
    assert "byte-order mark" in refusal(capsys, "run", "--config-dir", tmp_path, "experiment=mine")


@pytest.mark.parametrize("start", ["\ufeff", "---\n"])
def test_a_hidden_header_is_named_in_a_preset_that_chooses_its_data(start, tmp_path, capsys):
    (tmp_path / "experiment").mkdir()
    preset = f"{start}# @package _global_\ndefaults:\n  - override /data: cifar10\n"
    (tmp_path / "experiment/mine.yaml").write_text(preset, encoding="utf-8")
    assert "byte-order mark or ---" in refusal(capsys, "run", "--config-dir", tmp_path, "experiment=mine")


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_cuda_that_is_absent_is_named(capsys):
    assert "no CUDA device" in refusal(capsys, "run", "trainer.accelerator=cuda")


@pytest.mark.parametrize("path", ["runs/scale=0.5,seed=1", "/my photos/été (2)", "l'été", "2024", "a\\b"])
def test_paths_need_no_hydra_quoting(path):
    assert settings("run", *overrides.quote_paths([f"out={path}"])).out == path


def test_jobs_are_named_by_what_is_swept():
    swept = overrides.swept_keys(["-m", "scale=0.5,0.6", "eval.nfe=[2,4]", "seed=range(2)"])
    assert overrides.job_name(["scale=0.5", "eval.nfe=[2,4]", "seed=1"], swept) == "scale=0.5,seed=1"
    names = {overrides.job_name([f"teacher.path={path}"], ["teacher.path"]) for path in ("../a/b", "../a_b")}
    assert len(names) == 2 and not any("/" in name for name in names)
