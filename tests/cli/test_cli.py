import subprocess
import sys
import warnings
from operator import attrgetter

import pytest
import torch
from hydra import compose, initialize_config_dir
from lightning import Trainer
from support.commands import refusal, rfdistill

from rfdistill.cli import overrides, spelling
from rfdistill.cli.main import COMMANDS
from rfdistill.config.compose import CONFIGS, register_resolvers
from rfdistill.config.convert import resolve_config, to_settings
from rfdistill.distill.flow_module import FlowModule
from rfdistill.models import unet
from rfdistill.models.convention import Convention
from rfdistill.runtime import devices
from rfdistill.settings.experiment import ExperimentSettings

PRESETS = ["digits", "fashion_mnist", "cifar10", "fashion_mnist_cpu", "cifar10_cpu"]


def settings(command, *arguments):
    register_resolvers(command, "", arguments)
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return to_settings(ExperimentSettings, resolve_config(compose(command, list(arguments))))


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


@pytest.mark.parametrize(
    ("asked", "expected"),
    [("gpus_per_node=4", (4, 4, 64)), ("gres=gpu:a100:2", (None, 2, 32)), ("mem_per_cpu=4G", (1, 1, None))],
)
def test_the_slurm_preset_starts_a_task_for_each_gpu_and_requeues(asked, expected):
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        launcher = compose("run", ["hydra/launcher=slurm", f"hydra.launcher.{asked}"], True).hydra.launcher
    assert (launcher.gpus_per_node, launcher.tasks_per_node, launcher.mem_gb) == expected and launcher.max_num_timeout


@pytest.mark.parametrize("command", ["run", "train", "improve", "probe"])
def test_the_published_protocol_wins_over_an_experiments(command):
    scoring = settings(command, "experiment=cifar10", "eval=published").eval
    assert (scoring.samples, scoring.against, scoring.features, scoring.nfe) == (50_000, "train", ["inception"], [32])


@pytest.mark.parametrize(
    ("typed", "key", "value"),
    [
        *[(f"student.steps={text}", "student.steps", 1000) for text in ("1e3", "1000.0", "1_000", "1k", "'1000'")],
        *[(f"logger={text}", "logger.name", "none") for text in ("false", "off", "None", "null")],
        *[(f"mixing.grid={text}", "mixing.grid", None) for text in ("off", "None", "false")],
        ("~logger", "logger.name", "none"),
        ("eval.nfe=[4, 8e0]", "eval.nfe", [4, 8]),
        ("data.flips=yes", "data.flips", True),
        ("trainer.compile=off", "trainer.compile", False),
        ("trainer.compile=auto", "trainer.compile", None),
        ("trainer.precision=bf16-mixed", "trainer.precision", "bf16"),
        ("data.classes=[été, t-shirt/top,007]", "data.classes", ["été", "t-shirt/top", "007"]),
    ],
)
def test_ordinary_spellings(typed, key, value):
    given = [spelling.normalize_override("run", word, False) for word in spelling.split_flags(typed.split())[1]]
    assert attrgetter(key)(settings("run", *given)) == value


@pytest.mark.parametrize(
    "arguments", ["--cfg job run seed=3", "run --cfg seed=3 scale=0.5", "run scale=0.5 -c job seed=3"]
)
def test_flags_stand_anywhere(arguments, capsys):
    rfdistill(*arguments.split())
    assert "seed: 3\n" in capsys.readouterr().out


def test_hydras_own_folders_place_the_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    study = ["linear", "seeds=1", "study.lam_count=2", "logger=false"]
    rfdistill(*study, "hydra.run.dir=été")
    rfdistill(*study, "seed=1,2", "-m", "hydra.sweep.dir=sweep")
    rfdistill(*study, "-m", "seed=3", "hydra.sweep.dir=numbered", "hydra.sweep.subdir=${hydra.job.num}")
    found = {path.parent.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("results.json")}
    assert found == {"été", "sweep/seed=1", "sweep/seed=2", "numbered/0"} and not (tmp_path / "runs").exists()
    assert "name two places" in refusal(capsys, *study, "hydra.run.dir=a", "out=b")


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
def test_a_mistake_in_a_users_preset_gets_one_line(text, tmp_path, capsys):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text(f"# @package _global_\n{text}\n")
    assert refusal(capsys, "run", "--config-dir", tmp_path, "experiment=mine")


@pytest.mark.slow
@pytest.mark.parametrize(("preset", "shape"), [("cifar10", (3, 32, 32)), ("fashion_mnist", (1, 28, 28))])
def test_the_gpu_presets_build_and_take_a_step(preset, shape):
    composed = settings("run", f"experiment={preset}")
    start = unet.build_unet_for_images(composed.network, shape, None, Convention(), (0,))
    module = FlowModule(start.clone(), **composed.teacher.as_kwargs())
    Trainer(max_steps=1, barebones=True).fit(module, torch.utils.data.DataLoader(torch.ones(2, *shape), 2))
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
        ("run data.root=images", "data=folder"),
        ("run data.bits=12", "data=folder"),
        ("run teacher.path=x teacher.steps=5", "teacher.steps has no effect on a loaded teacher"),
        ("run teacher.path=x network=small", "network has no effect"),
        ("run teacher.network=a:B", "add teacher.path"),
        ("run family=sit", "add teacher.path"),
        ("train student.steps=5", "needs rfdistill run"),
        ("run eval.inception_weights=x", "eval.features=[inception]"),
        ("run logger=csv +logger.project=x", "logger=wandb"),
        ("run eval.guidance=2", "label_dropout"),
        ("run eval.sampler=rk4", "multistep"),
        ("run --seed 1", "write seed=1,"),
        ("run --eval.batch-size=5", "write eval.batch_size=5,"),
        ("run seed 1", "write seed=1,"),
        ("run seed = 1", "write seed=1,"),
        ("run seed=", "has no value"),
        ("run -m teacher.steps=10,000", "write teacher.steps=10000"),
        ("run teacher.steps=2.5", "teacher.steps is not valid"),
        ("run teacher=5", "teacher"),
        ("run data.image_size=[[8]]", "flat list"),
        ("run eval.nfe={a:1}", "eval.nfe"),
        ("run ~teacher.steps", "teacher.steps"),
        ("run ~eval", "eval"),
        ("run seed=${nothing}", "nothing"),
        ("run network.block_out_channels=8", "network"),
        ("run teacher.pixels=white", "[-1,1]"),
        ("run hydra/launcher=slurm", "add -m"),
        ("run hydra.job.chdir=true", "set out"),
        ("run hydra.sweep.dir=sweep", "without -m"),
        ("run --config-dir", "needs a value"),
        ("run --config-dir nowhere", "nowhere"),
        ("score", "samples is not set"),
        ("score samples=x teacher.steps=3", "no effect in score"),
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
    for setting in ("trainer.accelerator=cuda", "experiment=cifar10", "experiment=fashion_mnist", "improve=large"):
        line = refusal(capsys, "improve", setting)
        assert "no CUDA device" in line and "trainer.accelerator=cpu" in line


@pytest.mark.skipif(torch.version.cuda is None, reason="needs a CUDA build of torch")
def test_a_job_that_was_given_a_gpu_names_the_old_driver(capsys, monkeypatch):
    def too_old():
        warnings.warn("CUDA initialization: The NVIDIA driver on your system is too old", stacklevel=1)
        return False

    monkeypatch.setattr(torch.cuda, "is_available", too_old)
    monkeypatch.setattr(devices, "_cuda", devices._cuda.__wrapped__)
    monkeypatch.setenv("SLURM_JOB_GPUS", "0")
    line = refusal(capsys, "run")
    assert "SLURM_JOB_GPUS=0" in line and "driver on your system is too old" in line
    assert not devices.should_use_cuda("cpu")


@pytest.mark.parametrize("path", ["runs/scale=0.5,seed=1", "/my photos/été (2)", "l'été", "2024", "a\\b"])
def test_paths_need_no_hydra_quoting(path):
    assert settings("run", spelling.normalize_override("run", f"out={path}", False)).out == path


def test_jobs_are_named_by_what_is_swept():
    swept = overrides.find_swept_keys(["scale=0.5,0.6", "eval.nfe=[2,4]", "seed=range(2)"])
    assert overrides.job_name(["scale=0.5", "eval.nfe=[2,4]", "seed=1"], swept) == "scale=0.5,seed=1"
    names = {overrides.job_name([f"teacher.path={path}"], ["teacher.path"]) for path in ("../a/b", "../a_b")}
    assert len(names) == 2 and not any("/" in name for name in names)
