import os
import shutil
import tempfile
from pathlib import Path

import pytest
from support import slurm
from support.commands import SMALL, results, rfdistill, start
from support.slurm import ask, wait_for

pytestmark = [
    pytest.mark.slurm,
    pytest.mark.skipif(not all(map(shutil.which, slurm.PROGRAMS)), reason="needs slurmctld, slurmd and munge"),
    pytest.mark.skipif(os.geteuid() != 0, reason="slurmd starts jobs only as root"),
]

SCALES = [0.55, 0.65, 0.75, 0.85]
# The documented command, on a node that has no GPU.
SUBMIT = [
    *("run", "-m", "hydra/launcher=slurm", "hydra.launcher.partition=test", "hydra.launcher.account=lab"),
    *("hydra.launcher.timeout_min=30", "hydra.launcher.gpus_per_node=null", "hydra.launcher.cpus_per_task=1"),
    *(*SMALL, "teacher.steps=400", "student.steps=300", "eval.methods=[sd]"),
]


@pytest.fixture
def cluster(monkeypatch):
    # A short path, for munge's socket.
    with tempfile.TemporaryDirectory() as folder, slurm.cluster(Path(folder), monkeypatch):
        yield


def logs(out):
    """Job id → what its rank 0 has printed."""
    return {path.parent.name: path.read_text() for path in out.rglob("*_0_log.err")}


def job_that_says(out, text, but=None):
    return wait_for(lambda: next((job for job, log in logs(out).items() if text in log and job != but), None), text)


def test_a_sweep_survives_a_time_out_and_a_pre_emption(cluster, tmp_path):
    out, cache = tmp_path / "my sweep", f"cache={tmp_path}/cache"
    scales = f"scale={','.join(map(str, SCALES))}"
    sweep = start(*SUBMIT, "hydra.launcher.tasks_per_node=1", scales, cache, f"out={out}")
    try:
        timed_out = job_that_says(out, "teacher step 80")
        ask("scancel", "--signal=USR2", timed_out)  # what Slurm sends before the time limit
        pre_empted = job_that_says(out, " student step 30", but=timed_out)
        ask("scontrol", "requeue", pre_empted)  # what pre-emption does
        output = sweep.communicate(timeout=600)[0]
        assert sweep.returncode == 0, output
        sweep = start(*SUBMIT, "hydra.launcher.tasks_per_node=2", "scale=0.45", cache, f"out={out}/two tasks")
        output = sweep.communicate(timeout=400)[0]
        assert sweep.returncode == 0, output
    finally:
        sweep.kill()

    said = logs(out)
    everything = "".join(said.values())
    assert everything.count("teacher step 40 of") == everything.count("teacher step 400 of") == 1
    assert everything.count("Training the classifier") == 1
    assert "Saved the teacher" in said[timed_out] and "Reusing the teacher" in said[timed_out]
    assert "Saved the student" in said[pre_empted] and said[pre_empted].count(" student step 30 of") == 1
    assert all("Restarts=1" in ask("scontrol", "show", "job", job) for job in (timed_out, pre_empted))
    assert results(out / "two tasks")["protocol"]["hardware"]["ranks"] == 2
    script = next(out.rglob("*_submission.sh")).read_text()
    assert "--signal=USR2@120" in script and "--requeue" in script

    rfdistill("report", f"runs={out}")
    table = (out / "table.md").read_text()
    assert all(f"| {scale} | 1 |" in table for scale in [0.45, *SCALES]) and "protocol 2" not in table
