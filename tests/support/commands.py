"""Calling rfdistill as a user does, at sizes that take seconds."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from rfdistill.cli.main import main

ROOT = Path(__file__).resolve().parents[2]
_TRAINING = ("teacher.steps=", "teacher.warmup=", "teacher.lr=", "network")
_SHARED = [
    *("teacher.steps=200", "teacher.warmup=20", "trainer.batch_size=16", "mixing.points=540", "eval.samples=40"),
    *("eval.nfe=[2,4]", "eval.classifier_steps=60", "eval.kid_subsets=2", "trainer.log_every=10"),
    "trainer.precision=32",
]
SHARED = [*_SHARED, "logger=csv"]  # what every command that trains takes
SIZES = [*_SHARED, "student.steps=60", "student.warmup=5", "mixing.checks=2"]
SMALL = [*SIZES, "logger=csv"]
BRIEF = [*SMALL, "student.steps=4", "eval.methods=[sd]", "eval.nfe=2"]
IMPROVE = [*SHARED, "eval.nfe=2", "eval.features=classifier", "improve.budget=24000", "improve.batch_size=16"]
DIRECTIONS = [
    *("improve.own_samples=64", "improve.search_samples=100", "improve.search_trials=2"),
    *("improve.short.steps=30", "improve.self_sample.steps=10", "improve.fold.steps=40"),
]


def untrained(*arguments):
    """Without the settings for training a teacher."""
    return [argument for argument in arguments if not argument.startswith(_TRAINING)]


def loaded(run, *arguments):
    return [*untrained(*arguments), f"teacher.path={run}/teacher"]


def rfdistill(*arguments):
    main([str(argument) for argument in arguments])


def refusal(capsys, *arguments):
    """The one line with which the command stops, before any training."""
    capsys.readouterr()
    with pytest.raises(SystemExit) as stop:
        rfdistill(*arguments)
    output = capsys.readouterr().err
    assert stop.value.code not in (0, None)
    assert "Training the" not in output and "Traceback" not in output and "Error executing" not in output
    (line,) = [line for line in output.splitlines() if line.startswith("error: ")]
    return line


def start(*arguments, **options):
    command = [sys.executable, "-m", "rfdistill", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)


def complete(*arguments):
    process = start(*arguments)
    output = process.communicate(timeout=600)[0]
    assert process.returncode == 0, output
    return output


def read_until(process, text):
    output = ""
    for line in process.stdout:
        output += line
        if text in line:
            return output
    raise AssertionError(f"{text!r} never came:\n{output}")


def results(folder):
    return json.loads((folder / "results.json").read_text(), parse_constant=pytest.fail)


def by_method(folder, **setting):
    rows = results(folder)["rows"]
    return {row["method"]: row for row in rows if all(row[key] == value for key, value in setting.items())}


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}
