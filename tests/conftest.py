import os
import shutil

import pytest
from hypothesis import settings
from support.commands import SMALL, rfdistill

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def isolated(tmp_path_factory):
    """No test sees the developer's cache or W&B account, and W&B's only server is a closed local port."""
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
    """A small digits run with every method. Tests that change it take `run_copy`."""
    out = tmp_path_factory.mktemp("finished") / "run"
    rfdistill("run", *SMALL, f"out={out}")
    return out


@pytest.fixture
def run_copy(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")
