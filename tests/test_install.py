"""The built wheel holds all that a run needs."""

import ast
import graphlib
import os
import site
import subprocess
import sys

import pytest
from support.commands import ROOT, TINY_RUN, read_results_json


@pytest.mark.slow
def test_a_wheel_runs_outside_the_checkout(tmp_path):
    target = tmp_path / "installed"
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT], check=True)
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", target, *tmp_path.glob("*.whl")]
    subprocess.run(install, check=True)
    # -S leaves out the .pth file that points to the checkout.
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(target), *site.getsitepackages()])}
    command = [sys.executable, "-S", target / "bin/rfdistill", "run", *TINY_RUN, "teacher.steps=4", "out=run"]
    subprocess.run(command, cwd=tmp_path, env=env, check=True)
    assert read_results_json(tmp_path / "run")["rows"] and (tmp_path / "run/report.html").exists()


def test_no_modules_import_each_other():
    # Such a pair works or fails by which of the two a program happens to import first.
    source, imports = ROOT / "src", {}
    for path in source.rglob("*.py"):
        name = ".".join(path.relative_to(source).with_suffix("").parts).removesuffix(".__init__")
        lines = [node for node in ast.parse(path.read_text()).body if isinstance(node, ast.ImportFrom)]
        imports[name] = {each for n in lines for alias in n.names for each in (n.module, f"{n.module}.{alias.name}")}
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("rfdistill.errors") < order.index("rfdistill.api")
