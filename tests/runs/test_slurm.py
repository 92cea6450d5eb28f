"""Jobs are submitted to a real, private Slurm, and survive pre-emption and time limits."""

import os
import pty
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from threading import Thread

import pytest
from support import slurm
from support.commands import SMALL_RUN, SMALL_TRAIN, read_results_json, run_cli, start_process
from support.slurm import command_output, wait_for

pytestmark = [
    pytest.mark.slurm,
    pytest.mark.skipif(not all(map(shutil.which, slurm.PROGRAMS)), reason="needs slurmctld, slurmd and munge"),
    pytest.mark.skipif(os.geteuid() != 0, reason="slurmd starts jobs only as root"),
]

SCALES = [0.55, 0.75]
# The documented command, on a node that has no GPU.
SUBMIT = [
    "run",
    "-m",
    "hydra/launcher=slurm",
    "hydra.launcher.partition=test",
    "hydra.launcher.account=lab",
    "hydra.launcher.timeout_min=30",
    "hydra.launcher.gpus_per_node=null",
    "hydra.launcher.cpus_per_task=1",
    *SMALL_RUN,
    "teacher.steps=400",
    "student.steps=300",
    "eval.methods=[sd]",
]


@pytest.fixture(scope="module")
def cluster():
    # A short path, for munge's socket.
    with (
        tempfile.TemporaryDirectory() as folder,
        pytest.MonkeyPatch.context() as monkeypatch,
        slurm.private_cluster(Path(folder), monkeypatch),
    ):
        yield


def read_job_logs(out):
    """Return what rank 0 of each job under `out` has printed, by job id."""
    return {path.parent.name: path.read_text() for path in out.rglob("*_0_log.err")}


def wait_for_job_to_log(out, text):
    """Wait until a job under `out` has printed `text`, and return its id."""
    return wait_for(lambda: next((job for job, log in read_job_logs(out).items() if text in log), None), text)


def test_a_sweep_survives_a_pre_emption(cluster, tmp_path):
    out, cache = tmp_path / "my sweep", f"cache={tmp_path}/cache"
    scales = f"scale={','.join(map(str, SCALES))}"
    sweep = start_process(*SUBMIT, scales, cache, f"out={out}")
    try:
        pre_empted = wait_for_job_to_log(out, " student step 30")
        command_output("scontrol", "requeue", pre_empted)  # what pre-emption does
        output = sweep.communicate(timeout=600)[0]
        assert sweep.returncode == 0, output
        sweep = start_process(*SUBMIT, "hydra.launcher.tasks_per_node=2", "scale=0.45", cache, f"out={out}/two tasks")
        output = sweep.communicate(timeout=400)[0]
        assert sweep.returncode == 0, output
    finally:
        sweep.kill()

    logs = read_job_logs(out)
    all_logs = "".join(logs.values())
    assert all_logs.count("teacher step 40 of") == all_logs.count("teacher step 400 of") == 1
    assert all_logs.count("Training the classifier") == 1
    assert "Saved the student" in logs[pre_empted] and logs[pre_empted].count(" student step 30 of") == 1
    assert "Restarts=1" in command_output("scontrol", "show", "job", pre_empted)
    assert read_results_json(out / "two tasks")["protocol"]["hardware"]["ranks"] == 2
    script = next(out.rglob("*_submission.sh")).read_text()
    assert "--signal=USR2@120" in script and "--requeue" in script and "--mem=" in script

    run_cli("report", f"runs={out}")
    table = (out / "table.md").read_text()
    assert all(f"| {scale} | 1 |" in table for scale in [0.45, *SCALES]) and "protocol 2" not in table


def test_a_real_time_limit_requeues_a_job_that_started_its_own_ranks(cluster, tmp_path):
    (tmp_path / "slow.py").write_text(
        "import os, time, lightning\n"
        "class Slow(lightning.Callback):\n"
        "    def on_train_batch_end(self, *arguments):\n"
        "        time.sleep(0 if os.environ.get('SLURM_RESTART_COUNT') else 1)\n"
    )
    limit = ["hydra.launcher.timeout_min=3", "hydra.launcher.signal_delay_s=75", "trainer.devices=2"]
    slow = [f"+callbacks.slow._target_={tmp_path}/slow.py:Slow", "teacher.steps=150", "student.steps=4"]
    submitter = start_process(*SUBMIT, *limit, *slow, f"cache={tmp_path}/cache", f"out={tmp_path}/run")
    try:
        job = wait_for_job_to_log(tmp_path, "Saved the teacher")
        is_restarted = re.compile(r"JobState=RUNNING.*Restarts=1", re.DOTALL).search
        wait_for(lambda: is_restarted(command_output("scontrol", "show", "job", job)), "the restart")
        # The second start gets time enough, so that the count of restarts does not depend on the machine's speed.
        subprocess.run(["scontrol", "update", f"JobId={job}", "TimeLimit=30"], check=True, timeout=60)
        output = submitter.communicate(timeout=400)[0]
        assert submitter.returncode == 0, output
    finally:
        submitter.kill()
    (log,) = read_job_logs(tmp_path).values()
    assert "Saved the teacher" in log and "Continuing from step" in log
    assert "Restarts=1" in command_output("scontrol", "show", "job", job)
    assert read_results_json(tmp_path / "run")["protocol"]["hardware"]["ranks"] == 2


def test_srun_starts_two_ranks_in_a_batch_script_and_one_in_an_interactive_shell(cluster, tmp_path):
    def command(out):
        return shlex.join(
            [sys.executable, "-m", "rfdistill", "train", *SMALL_TRAIN, "teacher.steps=4", f"out={tmp_path}/{out}"]
        )

    (tmp_path / "job.sh").write_text(f"#!/bin/sh\n#SBATCH -n 2\nsrun -n 2 {command('batch')}\n")
    subprocess.run(["sbatch", "--wait", "job.sh"], cwd=tmp_path, check=True, timeout=300)
    assert read_results_json(tmp_path / "batch")["protocol"]["hardware"]["ranks"] == 2

    # Only the first task gets the terminal, and so only it runs what is typed.
    shell = ["srun", "-n", "2", "--pty", "sh", "-c", f"if [ -t 0 ]; then {command('shell')}; fi; true"]
    controller, terminal = pty.openpty()
    Thread(target=drain_terminal, args=(controller,), daemon=True).start()
    subprocess.run(shell, stdin=terminal, stdout=terminal, stderr=terminal, check=True, timeout=300)
    os.close(terminal)
    assert read_results_json(tmp_path / "shell")["protocol"]["hardware"]["ranks"] == 1


def drain_terminal(terminal):
    """Read and discard what is written to a pseudo-terminal, so that its writer never blocks."""
    with suppress(OSError):
        while os.read(terminal, 4096):
            pass
