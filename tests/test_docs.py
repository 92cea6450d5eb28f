"""The manual's commands, Python and scripts, run in the order that they are written."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from support.commands import IMPROVE, ROOT, SHARED, SIZES, rfdistill, untrained
from support.samples import digit_folder

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TABLES = ROOT / "scripts/tables"
# These need a GPU, a cluster, a download or an account, so they are only composed.
ELSEWHERE = re.compile(r"experiment=|family=|hydra/launcher|trainer\.devices|dashboard|timm/|runs/cifar")
SHRUNK = [*SIZES, "student.steps=4", "eval.methods=[sd]", "eval.nfe=2"]
SHRINK = {
    "run": SHRUNK,
    **dict.fromkeys(("train", "probe"), SHARED),
    "improve": [*IMPROVE, "improve.budget=10000", "improve.control=false", "improve.curve=[]"],
    "linear": ["seeds=1", "study.lam_count=3"],
}
OWN_CLASS = """
from diffusers import UNet2DModel
from torch import nn

class UNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.unet = UNet2DModel.from_config(UNet2DModel.load_config("my/unet"))

    def forward(self, t, x, y):
        return self.unet(x, 1000 * t, y).sample
"""


def blocks(language):
    return [block for page in PAGES for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)]


def commands():
    lines = [line for block in blocks("sh") for line in block.replace("\\\n", " ").splitlines()]
    return [shlex.split(line, comments=True)[1:] for line in dict.fromkeys(lines) if line.startswith("rfdistill ")]


def first_job(command):
    return [re.sub(r"^([\w.]+=[^,\[]+),.*", r"\1", word) for word in command if word != "-m"]


def run_script(script, *arguments, programs, cwd):
    environment = os.environ | {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}
    return subprocess.run([script, *arguments], cwd=cwd, env=environment, check=True, stdout=subprocess.PIPE, text=True)


@pytest.mark.parametrize("command", commands(), ids=" ".join)
def test_every_documented_command_composes(command, capsys):
    rfdistill(*first_job(command), "--cfg", "job")
    assert ": " in capsys.readouterr().out


@pytest.mark.parametrize("size", ["cpu", "gpu"])
@pytest.mark.parametrize("script", sorted({*TABLES.glob("*.sh")} - {TABLES / "common.sh"}), ids=lambda path: path.stem)
def test_every_table_script_composes_with_the_users_overrides_last(script, size, tmp_path, capsys):
    (tmp_path / "rfdistill").symlink_to(shutil.which("echo"))
    printed = run_script(script, size, "teacher.steps=123", "out=mine", programs=tmp_path, cwd=tmp_path).stdout
    command, gathering = (line.split() for line in printed.splitlines())
    assert command[-1] == "out=mine" and gathering == ["report", "runs=mine"]
    assert ("hydra/launcher=slurm" in command) == (size == "gpu")
    rfdistill(*first_job(command), "--cfg", "job", "--package", "teacher")
    assert "steps: 123\n" in capsys.readouterr().out


@pytest.mark.slow
def test_a_table_script_runs_its_jobs_and_gathers_them(tmp_path):
    overrides = ["experiment=digits", "scale=0.55,0.85", *SHRUNK]
    run_script(TABLES / "cifar10_sweep.sh", "cpu", *overrides, programs=Path(sys.executable).parent, cwd=tmp_path)
    table = (tmp_path / "runs/cifar10-sweep-cpu/table.tex").read_text()
    assert "0.55" in table and "0.85" in table and "0.65" not in table


@pytest.mark.slow
def test_the_documented_commands_and_python_run(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    digit_folder(tmp_path / "my/images", count=300)
    shutil.copytree(finished / "teacher", tmp_path / "my/unet")
    (tmp_path / "my/net.py").write_text(OWN_CLASS)
    weights = load_file(finished / "teacher/diffusion_pytorch_model.safetensors")
    torch.save({"ema": {f"unet.{key}": value for key, value in weights.items()}}, tmp_path / "my/step_400000.pt")
    rfdistill("run", *SHRUNK, "out=runs/demo")  # what make demo leaves
    runnable = [command for command in commands() if not ELSEWHERE.search(" ".join(command))]
    for command in runnable:
        sizes = SHRINK.get(command[0], [])
        given = {word.partition("=")[0] for word in command}
        sizes = [size for size in sizes if size.partition("=")[0] not in given]
        rfdistill(*command, *(untrained(*sizes) if "teacher.path" in given else sizes))
    for block in blocks("python"):
        exec(block, {})
    assert {command[0] for command in runnable} >= {"run", "improve", "evaluate", "sample", "report", "probe", "linear"}
    assert (tmp_path / "runs/sweep/table.tex").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []
