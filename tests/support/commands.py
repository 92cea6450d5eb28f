"""Runs rfdistill's commands as a user does, at sizes that take seconds, and reads what they write."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from rfdistill.cli.main import main

ROOT = Path(__file__).resolve().parents[2]

_TEACHER_TRAINING_PREFIXES = ("teacher.steps=", "teacher.warmup=", "teacher.lr=", "network")
_COMMON_SIZES = [
    "teacher.steps=200",
    "teacher.warmup=20",
    "trainer.batch_size=16",
    "mixing.points=540",
    "eval.samples=40",
    "eval.nfe=[2,4]",
    "eval.classifier_steps=60",
    "eval.kid_subsets=2",
    "trainer.log_every=10",
    "trainer.precision=32",
]
# For `train`, and valid for every other command that trains.
SMALL_TRAIN = [*_COMMON_SIZES, "logger=csv"]
# For `run`: with the default logger, with the CSV logger, and with a student that barely trains and only one method.
RUN_SIZES = [*_COMMON_SIZES, "scale=0.35", "student.steps=60", "student.warmup=5", "mixing.checks=2"]
SMALL_RUN = [*RUN_SIZES, "logger=csv"]
TINY_RUN = [*SMALL_RUN, "student.steps=4", "eval.methods=[sd]", "eval.nfe=2"]
# For `improve`.
SMALL_IMPROVE = [
    *SMALL_TRAIN,
    "eval.nfe=2",
    "eval.features=classifier",
    "eval.start=0",  # the digits' Gaussians alone beat so weak a teacher, and would leave nothing to correct
    "teacher.nfe=6",
    "improve.budget=24000",
    "improve.batch_size=16",
]
# For the shared, finished `improve`.
FULL_IMPROVE = [*SMALL_IMPROVE, "eval.samples=300", "improve.control=true", "improve.curve=null"]


def without_teacher_training(*arguments):
    """Drop the overrides for training a teacher, which a command refuses when it loads one.

    A loaded teacher needs its data named, so they begin with the digits, which a later `data=` replaces.
    """
    return ["data=digits", *(argument for argument in arguments if not argument.startswith(_TEACHER_TRAINING_PREFIXES))]


def with_teacher_from(run, *arguments):
    """Return the overrides, changed so that the command loads the teacher of the run directory `run`."""
    return [*without_teacher_training(*arguments), f"teacher.path={run}/teacher"]


def run_cli(*arguments):
    """Run `rfdistill ARGUMENTS` in this process."""
    main([str(argument) for argument in arguments])


def capture_error(capsys, *arguments):
    """Run a command that must fail before any training and without a traceback, and return its one error line."""
    capsys.readouterr()
    with pytest.raises(SystemExit) as stop:
        run_cli(*arguments)
    output = capsys.readouterr().err
    assert stop.value.code not in (0, None)
    assert "Training the" not in output and "Traceback" not in output and "Error executing" not in output
    (line,) = [line for line in output.splitlines() if line.startswith("error: ")]
    return line


def start_process(*arguments, **options):
    """Start `rfdistill ARGUMENTS` in a new process, with stdout and stderr in one pipe. `options` go to `Popen`."""
    command = [sys.executable, "-m", "rfdistill", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)


def run_process(*arguments):
    """Run `rfdistill ARGUMENTS` in a new process, check that it succeeds, and return all that it printed."""
    process = start_process(*arguments)
    output = process.communicate(timeout=600)[0]
    assert process.returncode == 0, output
    return output


def read_until(process, text):
    """Return the output of `process` up to the first line that holds `text`, and fail if there is none."""
    output = ""
    for line in process.stdout:
        output += line
        if text in line:
            return output
    raise AssertionError(f"{text!r} never came:\n{output}")


def read_results_json(folder):
    """Parse the results.json in `folder`, and fail if it holds NaN or infinity."""
    return json.loads((folder / "results.json").read_text(), parse_constant=pytest.fail)


def rows_by_method(folder, **columns):
    """Return the result rows in `folder` that have these values in these columns, keyed by method."""
    rows = read_results_json(folder)["rows"]
    return {row["method"]: row for row in rows if all(row[key] == value for key, value in columns.items())}


def read_all_files(folder):
    """Return the bytes of each file under `folder` but its lock, so that a test can show that nothing changed."""
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}
