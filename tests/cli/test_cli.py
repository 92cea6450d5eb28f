"""The command line takes ordinary spellings, and answers bad input with one error line."""

import subprocess
import sys
import warnings
from operator import attrgetter

import pytest
import torch
from support.commands import capture_error, run_cli
from support.hydra_config import compose_settings

from rfdistill.cli import overrides, spelling
from rfdistill.cli.main import COMMANDS
from rfdistill.runtime import devices


@pytest.mark.parametrize(
    ("override", "key", "value"),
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
def test_ordinary_spellings_of_a_value_are_understood(override, key, value):
    normalized = [spelling.normalize_override("run", word, False) for word in spelling.split_flags(override.split())[1]]
    assert attrgetter(key)(compose_settings("run", *normalized)) == value


@pytest.mark.parametrize(
    "arguments", ["--cfg job run seed=3", "run --cfg seed=3 scale=0.5", "run scale=0.5 -c job seed=3"]
)
def test_flags_may_stand_before_or_after_the_command_and_overrides(arguments, capsys):
    run_cli(*arguments.split())
    assert "seed: 3\n" in capsys.readouterr().out


@pytest.mark.slow
def test_hydra_run_dir_and_sweep_dir_decide_where_runs_are_written(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    study = ["linear", "seeds=1", "study.lam_count=2", "logger=false"]
    run_cli(*study, "hydra.run.dir=été")
    run_cli(*study, "seed=1,2", "-m", "hydra.sweep.dir=sweep")
    run_cli(*study, "-m", "seed=3", "hydra.sweep.dir=numbered", "hydra.sweep.subdir=${hydra.job.num}")
    run_folders = {path.parent.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("results.json")}
    assert run_folders == {"été", "sweep/seed=1", "sweep/seed=2", "numbered/0"} and not (tmp_path / "runs").exists()
    assert "name two places" in capture_error(capsys, *study, "hydra.run.dir=a", "out=b")


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("flags", [["--help"], ["--cfg", "job"]])
def test_help_and_cfg_work_on_every_command(command, flags, capsys):
    try:
        run_cli(command, *flags)
    except SystemExit as stop:
        assert stop.code == 0
    output = capsys.readouterr().out
    assert f"rfdistill {command}: " in output if flags == ["--help"] else ": " in output


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"], ["run", "scale=0"]])
def test_help_and_bad_values_do_not_import_torch(arguments):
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
        ("run data.bits=4", "add data=folder"),
        ("run teacher.path=nowhere", "is not a folder"),
        ("run network.norm_num_groups=5", "network"),
        ("run trainer.nodes=2", "needs a launcher"),
        ("improve scale=0.5", "unscaled"),
        ("improve improve.directions=[north] eval.features=classifier", "self_sample"),
        ("run data.root=images", "data=folder"),
        ("run data.bits=12", "data=folder"),
        ("run teacher.path=x data=digits teacher.steps=5", "teacher.steps has no effect on a loaded teacher"),
        ("run teacher.path=x data=digits network=small", "network has no effect"),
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
        ("sample model=nowhere", "is not a folder or a file"),
        ("report runs=nowhere", "is not a folder"),
        ("dashboard entity=me", "wandb login"),
    ],
)
def test_bad_input_gets_one_error_line_and_writes_nothing(arguments, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cause in capture_error(capsys, *arguments.split())
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_asking_for_cuda_without_a_gpu_is_refused(capsys):
    for setting in ("trainer.accelerator=cuda", "experiment=cifar10", "experiment=fashion_mnist", "improve=large"):
        line = capture_error(capsys, "improve", setting)
        assert "no CUDA device" in line and "trainer.accelerator=cpu" in line


@pytest.mark.skipif(torch.version.cuda is None, reason="needs a CUDA build of torch")
def test_a_slurm_job_with_a_gpu_and_an_old_driver_reports_the_driver(capsys, monkeypatch):
    def warn_of_old_driver():
        warnings.warn("CUDA initialization: The NVIDIA driver on your system is too old", stacklevel=1)
        return False

    monkeypatch.setattr(torch.cuda, "is_available", warn_of_old_driver)
    monkeypatch.setattr(devices, "_probe_cuda", devices._probe_cuda.__wrapped__)
    monkeypatch.setenv("SLURM_JOB_GPUS", "0")
    line = capture_error(capsys, "run")
    assert "SLURM_JOB_GPUS=0" in line and "driver on your system is too old" in line
    assert not devices.should_use_cuda("cpu")


@pytest.mark.parametrize("path", ["runs/scale=0.5,seed=1", "/my photos/été (2)", "l'été", "2024", "a\\b"])
def test_paths_need_no_hydra_quoting(path):
    assert compose_settings("run", spelling.normalize_override("run", f"out={path}", False)).out == path


def test_jobs_are_named_by_what_is_swept():
    swept = overrides.find_swept_keys(["scale=0.5,0.6", "eval.nfe=[2,4]", "seed=range(2)"])
    assert overrides.make_job_name(["scale=0.5", "eval.nfe=[2,4]", "seed=1"], swept) == "scale=0.5,seed=1"
    names = {overrides.make_job_name([f"teacher.path={path}"], ["teacher.path"]) for path in ("../a/b", "../a_b")}
    assert len(names) == 2 and not any("/" in name for name in names)
