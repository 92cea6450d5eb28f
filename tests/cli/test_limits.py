"""Input that is too large, or nests or expands without end, is refused quickly and leaves nothing behind."""

import json
import shutil
import subprocess
import sys

import pytest
from support.builders import NETWORKS_FILE
from support.commands import ROOT

from rfdistill.errors import UserError
from rfdistill.storage.documents import check_yaml

BRACKETS = "[" * 20_000 + "]" * 20_000
ALIASES = "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 9}]\n" for i in range(12))
REFERENCES = "a0: x\n" + "".join(f"a{i + 1}: '{f'${{a{i}}}' * 9}'\n" for i in range(12))
DOCUMENTS = {"aliases": ALIASES, "deep": f"a: {BRACKETS}", "cycle": "a: &a [*a]", "references": REFERENCES}
CHECKPOINT = f"run data=digits teacher.path=net.pt teacher.network={NETWORKS_FILE}:BatchNormUNet"
CASES = {
    "sample model=finished n=1000000000000": "n=1000000000000 is out of range",
    "sample model=finished nfe=1e9": "nfe=1000000000 is out of range",
    "run eval.nfe=[2,1e9]": "eval.nfe=1000000000 is out of range",
    "evaluate run=finished eval.nfe=1e9": "eval.nfe=1000000000 is out of range",
    "improve eval.samples=1e12": "eval.samples",
    "run mixing.points=1e12": "mixing.points",
    "run -m seed=range(1000000000000)": "10,000 jobs",
    f"run teacher.args={BRACKETS}": "nests",
    f"run +{'a.' * 20_000}a=1": "nests",
    f"{CHECKPOINT} teacher.args=experiment/aliases.yaml": "expands",
    f"{CHECKPOINT} teacher.args=experiment/deep.yaml": "nests",
    f"{CHECKPOINT} teacher.args=experiment/cycle.yaml": "refers to itself",
    f"{CHECKPOINT} teacher.args=unet/config.json": "nests",
    "run data=digits teacher.path=unet": "nests",
    "run -cd . experiment=aliases": "expands",
    "run -cd . experiment=references": "expands",
    "run -cd . experiment=deep": "nests",
    "evaluate run=changed": "expands",
    "run out=changed": "expands",
}
# The cap on memory comes after the imports, which reserve much address space that they never use.
SCRIPT = """
import json, os, resource, signal, sys
import rfdistill, rfdistill.commands.run, rfdistill.commands.sample
from rfdistill.cli.main import main

model = rfdistill.load_model("finished")
size = int(open("/proc/self/statm").read().split()[0]) * os.sysconf("SC_PAGE_SIZE") + 2**30
resource.setrlimit(resource.RLIMIT_AS, (size, size))
resource.setrlimit(resource.RLIMIT_CPU, (seconds := int(sum(os.times()[:2])) + 30, seconds))
for line in json.load(sys.stdin):
    try:
        main(line.split())
    except SystemExit as stop:
        assert stop.code == 2
for arguments in ({"n": 10**12}, {"n": 1, "nfe": 10**9}):
    try:
        model.sample(**arguments)
    except rfdistill.errors.UserError as error:
        print("error:", error, file=sys.stderr)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits on a process")
@pytest.mark.slow
def test_each_is_refused_under_a_cap_on_memory_and_time(tmp_path):
    for name in ("finished", "changed"):
        shutil.copytree(ROOT / "tests/stored/v4/finished", tmp_path / name)
    files = {f"experiment/{name}.yaml": f"# @package _global_\n{text}" for name, text in DOCUMENTS.items()}
    for name, text in (files | {"changed/config.yaml": ALIASES, "unet/config.json": BRACKETS, "net.pt": ""}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    before = set(tmp_path.rglob("*"))
    command = [sys.executable, "-c", SCRIPT]
    run = subprocess.run(command, input=json.dumps(list(CASES)), cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-2000:]
    errors = [line for line in run.stderr.splitlines() if line.startswith("error: ")]
    for cause, error in zip([*CASES.values(), "n=", "nfe="], errors, strict=True):
        assert cause in error and len(error) < 400
    assert set(tmp_path.rglob("*")) == before


def test_ordinary_aliases_pass_and_those_that_nest_count_their_depth():
    chain = "a0: &a0 {}\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}]\n" for i in range(30))
    check_yaml(chain.encode(), "file")
    with pytest.raises(UserError, match="nests more than 32"):
        check_yaml(f"{chain}b: [*a30]".encode(), "file")
