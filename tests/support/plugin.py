"""The pytest plugin with the fixtures that tests and doctests share.

`-p` in pyproject.toml loads it, since a conftest.py in tests/ would not reach the doctests in src/.
"""

import os
import shutil

import pytest
from hypothesis import settings
from support.commands import ROOT, SMALL, rfdistill

# The examples in this file train, so they are slow and need a teacher that has learnt something.
SLOW_DOCTESTS = ROOT / "src/rfdistill/api.py"

settings.register_profile("deterministic", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("deterministic")


@pytest.hookimpl(tryfirst=True)  # before -m selects by marker
def pytest_collection_modifyitems(items):
    """Mark the doctests that train as slow."""
    for item in items:
        if item.path.resolve() == SLOW_DOCTESTS:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def isolated(tmp_path_factory):
    """Hide the developer's cache and W&B account from all tests, and point W&B at a closed local port."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("WANDB_")]:
            patch.delenv(name)
        for name in (
            "RFDISTILL_CACHE",
            "XDG_STATE_HOME",
            "NETRC",
            "WANDB_CONFIG_DIR",
            "WANDB_CACHE_DIR",
            "WANDB_DATA_DIR",
        ):
            patch.setenv(name, str(home / name.lower()))
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        patch.setenv("WANDB_BASE_URL", "http://127.0.0.1:9")
        patch.chdir(home)
        yield


@pytest.fixture(scope="session")
def finished(isolated, tmp_path_factory):
    """Return the directory of a small digits run with every method. Tests that change it take `run_copy`."""
    out = tmp_path_factory.mktemp("finished") / "run"
    rfdistill("run", *SMALL, f"out={out}")
    return out


@pytest.fixture
def run_copy(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


@pytest.fixture(autouse=True)
def doctest_directory(request):
    """Run each doctest in a temporary directory that holds a finished digits run at `runs/demo`."""
    if not isinstance(request.node, pytest.DoctestItem):
        return
    if request.node.get_closest_marker("slow"):
        run = request.getfixturevalue("finished")
    else:
        run = ROOT / "tests/stored/v2/finished"
    directory = request.getfixturevalue("tmp_path")
    shutil.copytree(run, directory / "runs/demo")
    request.getfixturevalue("monkeypatch").chdir(directory)
