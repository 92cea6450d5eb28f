"""The manual's commands and Python, run in the order that they are written."""

import re
import shlex
import shutil

import pytest
from support.commands import IMPROVE_SIZES, ROOT, SIZES, rfdistill
from support.samples import digit_folder

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These need a GPU, a cluster, a download or an account, so they are only composed.
ELSEWHERE = re.compile(r"experiment=|hydra/launcher|trainer\.devices|dashboard|timm/|runs/cifar")
SHRUNK = [*SIZES, "student.steps=4", "eval.methods=[sd]", "eval.nfe=2"]
SHRINK = {
    **dict.fromkeys(("run", "train", "probe"), SHRUNK),
    "improve": [*SHRUNK, *IMPROVE_SIZES],
    "linear": ["seeds=1", "study.lam_count=3"],
}


def blocks(language):
    return [block for page in PAGES for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)]


def commands():
    lines = [line for block in blocks("sh") for line in block.replace("\\\n", " ").splitlines()]
    return [shlex.split(line, comments=True)[1:] for line in dict.fromkeys(lines) if line.startswith("rfdistill ")]


@pytest.mark.parametrize("command", commands(), ids=" ".join)
def test_every_documented_command_composes(command, capsys):
    first_job = [re.sub(r"^([\w.]+=[^,\[]+),.*", r"\1", word) for word in command if word != "-m"]
    rfdistill(*first_job, "--cfg", "job")
    assert ": " in capsys.readouterr().out


@pytest.mark.slow
def test_the_documented_commands_and_python_run(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    digit_folder(tmp_path / "my/images", count=300)
    shutil.copytree(finished / "teacher", tmp_path / "my/unet")
    rfdistill("run", *SHRUNK, "out=runs/demo")  # what make demo leaves
    runnable = [command for command in commands() if not ELSEWHERE.search(" ".join(command))]
    for command in runnable:
        rfdistill(*command, *SHRINK.get(command[0], []))
    for block in blocks("python"):
        exec(block, {})
    assert {command[0] for command in runnable} >= {"run", "improve", "evaluate", "sample", "report", "probe", "linear"}
    assert (tmp_path / "runs/sweep/table.tex").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []
