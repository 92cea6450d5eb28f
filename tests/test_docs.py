"""The manual's commands, Python and scripts, run in the order that they are written."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from safetensors.torch import load_file
from support.builders import write_digit_folder
from support.commands import ROOT, RUN_SIZES, SMALL_IMPROVE, SMALL_TRAIN, run_cli, without_teacher_training

from rfdistill.cli import dispatch
from rfdistill.commands import linear
from rfdistill.config.stored import read_run_config

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
TABLES = ROOT / "scripts/tables"
# These need a GPU, a cluster, a download, another library's model or an account, so they are only composed.
COMPOSED_ONLY = re.compile(
    r"google/|fashion_mnist|experiment=|family=|hydra/launcher|trainer\.devices|dashboard|timm/|runs/cifar"
    r"|pusht|lerobot|data=prompts"
)
TINY_RUN_SIZES = [*RUN_SIZES, "student.steps=4", "eval.methods=[sd]", "eval.nfe=2"]
TINY_SIZES = {
    "run": TINY_RUN_SIZES,
    **dict.fromkeys(("train", "probe"), SMALL_TRAIN),
    "improve": [*SMALL_IMPROVE, "improve.budget=10000", "improve.control=false", "improve.curve=[]"],
    "linear": ["seeds=1", "study.lam_count=3"],
}
USERS_CLASS = """
from diffusers import UNet2DModel
from torch import nn

class UNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.unet = UNet2DModel.from_config(UNet2DModel.load_config("my/unet"))

    def forward(self, t, x, y):
        return self.unet(x, 1000 * t, y).sample
"""


def list_code_blocks(language):
    """Return the manual's fenced code blocks in `language`, in the order of its pages."""
    return [block for page in PAGES for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)]


def list_commands():
    """Return the arguments of each distinct `rfdistill` command in the manual."""
    lines = [line for block in list_code_blocks("sh") for line in block.replace("\\\n", " ").splitlines()]
    return [shlex.split(line, comments=True)[1:] for line in dict.fromkeys(lines) if line.startswith("rfdistill ")]


def keep_first_job(command):
    """Turn a sweep's arguments into those of its first job."""
    return [re.sub(r"^([\w.]+=[^,\[{]+),.*", r"\1", word) for word in command if word != "-m"]


def check_settings(command, monkeypatch):
    """Take the first job of `command` through all checks of its settings, and stop where it would begin to work."""
    begun = []
    module = SimpleNamespace(main=lambda *given: begun.append(given), get_study_class=linear.get_study_class)
    monkeypatch.setattr(dispatch, "_import_command", lambda _: module)
    monkeypatch.setattr(dispatch, "read_run_config", lambda _: read_run_config(ROOT / "tests/stored/v4/finished"))
    monkeypatch.setattr("rfdistill.results.files.read_command", lambda _: "run")
    if any(word.startswith("hydra/launcher") for word in command):  # its settings are Slurm's to check
        run_cli(*keep_first_job(command), "--cfg", "hydra")
    run_cli(*(word for word in keep_first_job(command) if not word.startswith("hydra")))
    assert len(begun) == 1


def run_script(script, *arguments, programs, cwd):
    """Run a shell script with the folder `programs` first on its PATH, and return the finished process."""
    environment = os.environ | {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}
    return subprocess.run([script, *arguments], cwd=cwd, env=environment, check=True, stdout=subprocess.PIPE, text=True)


@pytest.mark.parametrize("command", list_commands(), ids=" ".join)
def test_every_documented_command_has_valid_settings(command, monkeypatch):
    check_settings(command, monkeypatch)


@pytest.mark.parametrize("mistake", ["eval.nfe=0", "improve.budget=soon", "student.steps=3", "eval.samples=many"])
def test_that_check_fails_on_a_bad_value(mistake, monkeypatch):
    with pytest.raises(SystemExit):
        check_settings(["improve", mistake], monkeypatch)


@pytest.mark.parametrize("size", ["cpu", "gpu"])
@pytest.mark.parametrize("script", sorted({*TABLES.glob("*.sh")} - {TABLES / "common.sh"}), ids=lambda path: path.stem)
def test_every_table_script_composes_with_the_users_overrides_last(script, size, tmp_path, capsys):
    (tmp_path / "rfdistill").symlink_to(shutil.which("echo"))
    printed = run_script(script, size, "teacher.steps=123", "out=mine", programs=tmp_path, cwd=tmp_path).stdout
    command, gathering = (line.split() for line in printed.splitlines())
    assert command[-1] == "out=mine" and gathering == ["report", "runs=mine"]
    assert ("hydra/launcher=slurm" in command) == (size == "gpu")
    run_cli(*keep_first_job(command), "--cfg", "job", "--package", "teacher")
    assert "steps: 123\n" in capsys.readouterr().out


@pytest.mark.slow
def test_a_table_script_runs_its_jobs_and_gathers_them(tmp_path):
    overrides = ["experiment=digits", *TINY_RUN_SIZES, "scale=0.55,0.85"]
    run_script(TABLES / "cifar10_sweep.sh", "cpu", *overrides, programs=Path(sys.executable).parent, cwd=tmp_path)
    table = (tmp_path / "runs/cifar10-sweep-cpu/table.tex").read_text()
    assert "0.55" in table and "0.85" in table and "0.65" not in table


@pytest.mark.slow
def test_the_documented_commands_and_python_run(finished_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_digit_folder(tmp_path / "my/images", count=300)
    shutil.copytree(finished_run / "teacher", tmp_path / "my/unet")
    (tmp_path / "my/net.py").write_text(USERS_CLASS)
    weights = load_file(finished_run / "teacher/diffusion_pytorch_model.safetensors")
    torch.save({"ema": {f"unet.{key}": value for key, value in weights.items()}}, tmp_path / "my/step_400000.pt")
    run_cli("run", *TINY_RUN_SIZES, "out=runs/demo")  # what make demo leaves
    runnable = [command for command in list_commands() if not COMPOSED_ONLY.search(" ".join(command))]
    for command in runnable:
        sizes, given = TINY_SIZES.get(command[0], []), {word.partition("=")[0] for word in command}
        sizes = without_teacher_training(*sizes) if "teacher.path" in given else sizes
        run_cli(*command, *(size for size in sizes if size.partition("=")[0] not in given))
    monkeypatch.syspath_prepend(tmp_path)  # as for a script in the user's folder
    for block in list_code_blocks("python"):
        exec(block, {})
    assert {command[0] for command in runnable} >= {"run", "improve", "evaluate", "sample", "report", "probe", "linear"}
    assert (tmp_path / "runs/sweep/table.tex").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in list_anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert broken == []


def list_anchors(page):
    """Return the anchors that GitHub makes of a Markdown page's headings."""
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_architecture_page_names_files_that_exist():
    paths = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text())
    assert paths and [p for p in paths if not ((ROOT / "src/rfdistill" / p).exists() or (ROOT / p).exists())] == []
