"""The pytest plugin with the fixtures that tests and doctests share.

`-p` in pyproject.toml loads it, since a conftest.py in tests/ would not reach the doctests in src/.
What is costly is built once for all xdist workers. Tests only read it, and take a copy to change it.
"""

import gc
import io
import os
import shutil
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from hypothesis import settings
from support import habits
from support.commands import FULL_IMPROVE, ROOT, SMALL_RUN, SMALL_TRAIN, run_cli, with_teacher_from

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


def pytest_collection_finish():
    """Keep the garbage collector away from what the tests have imported, as a command does."""
    gc.freeze()


@pytest.fixture(scope="session")
def shared_folder(request, tmp_path_factory):
    """Return a temporary folder that is the same for all xdist workers of this session."""
    base = tmp_path_factory.getbasetemp()
    is_worker = hasattr(request.config, "workerinput")
    folder = (base.parent if is_worker else base) / "shared"
    folder.mkdir(exist_ok=True)
    return folder


@pytest.fixture(scope="session", autouse=True)
def isolated_environment(shared_folder, tmp_path_factory):
    """Hide the developer's cache and W&B account from all tests, and point W&B at a closed local port."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("WANDB_")]:
            patch.delenv(name)
        # The cache has locks, so the workers share it, and each teacher and classifier is trained once.
        patch.setenv("RFDISTILL_CACHE", str(shared_folder / "cache"))
        for name in ("XDG_STATE_HOME", "NETRC", "WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR"):
            patch.setenv(name, str(home / name.lower()))
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        patch.setenv("WANDB_BASE_URL", "http://127.0.0.1:9")
        patch.chdir(home)
        yield


@pytest.fixture(scope="session")
def build_once(shared_folder, isolated_environment):
    """Return a function (name, build) → a folder that `build(folder)` has filled, once for all workers."""

    def get_or_build(name, build):
        folder, done = shared_folder / name, shared_folder / f"{name}.done"
        with FileLock(shared_folder / f"{name}.lock"):
            if not done.exists():
                shutil.rmtree(folder, ignore_errors=True)  # what a failed attempt left
                folder.mkdir()
                build(folder)
                done.touch()
        return folder

    return get_or_build


@dataclass(frozen=True)
class CapturedRun:
    """The run directory that a command wrote, and what the command printed."""

    directory: Path
    stdout: str
    stderr: str


def _run_once(build_once, command, *overrides):
    """Run `command` once for all workers, and return a `CapturedRun`. A session has one such run for each command."""

    def build(folder):
        stdout, stderr = io.StringIO(), io.StringIO()
        try:
            with redirect_stdout(stdout), redirect_stderr(stderr):
                run_cli(command, *overrides, f"out={folder}/run")
        except BaseException as error:
            error.add_note(stderr.getvalue())
            raise
        (folder / "stdout").write_bytes(stdout.getvalue().encode())
        (folder / "stderr").write_bytes(stderr.getvalue().encode())

    folder = build_once(f"finished-{command}", build)
    return CapturedRun(folder / "run", (folder / "stdout").read_text("utf-8"), (folder / "stderr").read_text("utf-8"))


@pytest.fixture(scope="session")
def finished_run(build_once):
    """Return the directory of a small digits `run` with every method. Tests that change it take `run_copy`."""
    return _run_once(build_once, "run", *SMALL_RUN).directory


@pytest.fixture(scope="session")
def finished_probe(build_once, finished_run):
    """Return a `probe` of the small digits teacher, with a penalty so large that it cannot beat the teacher."""
    overrides = with_teacher_from(finished_run, *SMALL_TRAIN, "probe.images=300", "probe.lam=1")
    return _run_once(build_once, "probe", *overrides)


@pytest.fixture(scope="session")
def finished_improve(build_once, finished_run):
    """Return an `improve` of the small digits teacher, with its control and curve. It is for slow tests."""
    return _run_once(build_once, "improve", *with_teacher_from(finished_run, *FULL_IMPROVE))


@pytest.fixture(scope="session")
def latent_models(build_once):
    """Return a folder with a trained `vae/`, the digits' `latents.pt`, and a `dit/` pipeline trained on them."""

    def build(folder):
        # These take seconds to import, which xdist's controller should not pay.
        import torch
        from support import third_party

        vae, latents = third_party.train_autoencoder(steps=100)
        vae.save_pretrained(folder / "vae")
        torch.save(latents, folder / "latents.pt")
        third_party.save_dit_pipeline(folder / "dit", vae, latents, steps=300)

    return build_once("latent-models", build)


@pytest.fixture
def run_copy(finished_run, tmp_path):
    """Return a copy of `finished_run` that the test may change."""
    return shutil.copytree(finished_run, tmp_path / "copy")


@pytest.fixture(autouse=True)
def doctest_directory(request):
    """Run each doctest in a temporary directory that holds a finished digits run at `runs/demo`."""
    if not isinstance(request.node, pytest.DoctestItem):
        return
    if request.node.get_closest_marker("slow"):
        run = request.getfixturevalue("finished_run")
    else:
        run = ROOT / "tests/stored/v2/finished"
    directory = request.getfixturevalue("tmp_path")
    shutil.copytree(run, directory / "runs/demo")
    request.getfixturevalue("monkeypatch").chdir(directory)


@pytest.fixture(scope="session")
def trunks(build_once):
    """Return the trained `habits.Trunk` with labels under True, and the one without under False."""

    def build(folder):
        torch.save({key: habits.train_trunk(key).state_dict() for key in (True, False)}, folder / "trunks.pt")

    states = torch.load(build_once("trunks", build) / "trunks.pt")
    loaded = {key: habits.Trunk().eval() for key in states}
    for key, trunk in loaded.items():
        trunk.load_state_dict(states[key])
    return loaded
