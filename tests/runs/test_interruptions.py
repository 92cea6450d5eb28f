"""A run gives the same results when it is killed and resumed, or spread over several ranks."""

import os
import re
import signal
import socket

import pytest
import torch
from support.commands import (
    SMALL_RUN,
    SMALL_TRAIN,
    TINY_RUN,
    read_results_json,
    read_until,
    run_cli,
    run_process,
    start_process,
    with_teacher_from,
)

pytestmark = pytest.mark.slow

DROPOUT_RUN = [*SMALL_RUN, "teacher.steps=80", "network.dropout=0.1", "trainer.precision=auto", "eval.samples=400"]
MUON = ["teacher.optimizer=muon", "student.optimizer=muon"]
STAGE_MESSAGES = ["teacher step 30", " student step 20", "sd_student step 20", "finetune step 20", "Sampling sd:"]


@pytest.mark.parametrize("signal_number", [signal.SIGKILL, signal.SIGTERM])
def test_a_run_killed_in_each_stage_ends_bit_identical(tmp_path, signal_number):
    # Only a killed process has to rely on the timer.
    timer = f"trainer.checkpoint_seconds={0 if signal_number == signal.SIGKILL else 999}"
    arguments = [*DROPOUT_RUN, *MUON] if signal_number == signal.SIGKILL else DROPOUT_RUN
    command = ["run", *arguments, timer, f"cache={tmp_path}/cache", f"out={tmp_path}/run"]
    for index, stage in enumerate(STAGE_MESSAGES):
        process = start_process(*command)
        before = read_until(process, stage)
        process.send_signal(signal_number)
        after = process.communicate(timeout=60)[0]
        assert process.returncode == (-signal_number if signal_number == signal.SIGKILL else 128 + signal_number), after
        assert ("To continue: rfdistill run" in after) == (signal_number == signal.SIGTERM) and "Traceback" not in after
        assert ("Continuing from step" in before) == (index > 0)
        steps = [torch.load(path, weights_only=True)["step"] for path in tmp_path.rglob("*.ckpt")]
        assert len(steps) == (index < 4) and all(step >= 19 for step in steps)
    assert "Sampling teacher: 400 images at 2 steps" not in run_process(*command)

    run_process("run", *arguments, f"cache={tmp_path}/other", f"out={tmp_path}/straight")
    resumed, straight = read_results_json(tmp_path / "run"), read_results_json(tmp_path / "straight")
    assert resumed["mixing"] == straight["mixing"] and resumed["rows"] == straight["rows"]


def test_a_waiting_job_takes_over_the_teacher_when_its_holder_is_killed(tmp_path):
    shared = ["run", *TINY_RUN, "trainer.checkpoint_seconds=0", f"cache={tmp_path}/cache"]
    holder = start_process(*shared, f"out={tmp_path}/holder")
    try:
        read_until(holder, "teacher step 100")
        holder.send_signal(signal.SIGSTOP)
        waiter = start_process(*shared, "scale=0.5", f"out={tmp_path}/heir")
        read_until(waiter, "Waiting for the job")
    finally:
        holder.kill()
    output = waiter.communicate(timeout=300)[0]
    assert waiter.returncode == 0 and "Continuing from step" in output and "teacher step 20 " not in output


def test_two_ranks_agree_with_one_under_a_sweep_and_after_ctrl_c(tmp_path):
    # 271 validation and 360 test images, 41 samples: none divides evenly into two ranks' batches.
    arguments = [*SMALL_RUN, "teacher.steps=80", "data.validation=271", "eval.samples=41", "eval.methods=[sd]"]
    run_cli("run", *arguments, f"cache={tmp_path}/a", f"out={tmp_path}/one")
    command = [
        "run",
        "-m",
        *arguments,
        "trainer.devices=2",
        "scale=0.35,0",
        f"cache={tmp_path}/b",
        f"out={tmp_path}/two",
    ]
    process = start_process(*command)
    read_until(process, " student step 20")
    process.send_signal(signal.SIGINT)
    assert "Saved the student" in process.communicate(timeout=120)[0] and process.returncode == 130

    process = start_process(*command)
    output = process.communicate(timeout=300)[0]
    assert process.returncode == 2 and "scale=0.0 is out of range" in output
    assert output.count("Continuing from step") == output.count("Report:") == 1
    one, two = read_results_json(tmp_path / "one"), read_results_json(tmp_path / "two/scale=0.35")
    assert two["protocol"]["hardware"]["ranks"] == 2 and two["mixing"]["images"] == 271
    assert two["mixing"]["xi"] == pytest.approx(one["mixing"]["xi"], abs=1e-3)
    assert [row["fd"] for row in two["rows"]] == pytest.approx([row["fd"] for row in one["rows"]], rel=0.02)


def test_two_ranks_measure_the_same_moments_of_a_fixed_pair(finished_run, tmp_path):
    # With a learning rate of almost 0 the student is its initial weights, on any number of ranks.
    fixed = ["student.init=scratch", "student.lr=1e-30", "data.validation=251"]
    arguments = ["run", *with_teacher_from(finished_run, *TINY_RUN), *fixed, "mixing.points=251", "eval.batch_size=125"]
    run_cli(*arguments, f"out={tmp_path}/one")
    run_process(*arguments, "trainer.devices=2", f"out={tmp_path}/two")
    one, two = (read_results_json(tmp_path / name)["mixing"] for name in ("one", "two"))
    for name in ("R", "A", "D", "xi", "xi_stderr", "images"):
        assert two[name] == pytest.approx(one[name], rel=1e-6)


def test_two_ranks_share_the_cores_after_training_too(finished_run, tmp_path, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    ranks = ["trainer.accelerator=cpu", "trainer.devices=2"]
    run_process("run", *with_teacher_from(finished_run, *TINY_RUN), *ranks, f"out={tmp_path}/two")
    device = read_results_json(tmp_path / "two")["protocol"]["hardware"]["device"]
    assert int(re.search(r"(\d+) threads", device)[1]) <= max(1, os.cpu_count() // 2)


def test_a_task_whose_other_ranks_never_join_can_be_stopped_and_times_out(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    # The second of two, so that it listens on nothing.
    environment = os.environ | address | {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "1"}
    patient, impatient = (
        start_process("train", f"trainer.timeout_seconds={seconds}", env=environment) for seconds in (600, 3)
    )
    assert "did not all meet" in impatient.communicate(timeout=120)[0]
    patient.terminate()
    patient.communicate(timeout=20)
    assert patient.returncode == 128 + signal.SIGTERM


def test_a_cached_teacher_is_reused_when_the_hardwares_precision_changes(tmp_path, monkeypatch, capsys):
    command = [
        "train",
        *SMALL_TRAIN,
        "teacher.steps=4",
        "trainer.precision=auto",
        "eval.nfe=1",
        f"cache={tmp_path}/cache",
    ]
    for has_bf16 in (True, False):
        monkeypatch.setattr("rfdistill.runtime.hardware.has_native_bf16", lambda device, answer=has_bf16: answer)
        run_cli(*command, f"out={tmp_path}/{has_bf16}")
    stderr = capsys.readouterr().err
    assert "in bfloat16, with 1 rank" in stderr and "in float32" in stderr and stderr.count("Training the teacher") == 1
