"""Every name that a release has had still works."""

import inspect
from functools import reduce
from importlib import import_module

import pytest
import yaml
from support.commands import IMPROVE, ROOT, SHARED, loaded, results, rfdistill

from rfdistill.cli.hydra_app import CONFIGS
from rfdistill.results.selection import flatten

RELEASED = yaml.safe_load((ROOT / "tests/stored/released.yaml").read_text())


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_commands_and_their_keys(command, capsys):
    rfdistill(command, "--cfg", "job")
    shared = RELEASED["shared keys"].split() if command in ("run", "train", "improve", "probe") else []
    assert {*shared, *RELEASED["commands"][command].split()} <= flatten(yaml.safe_load(capsys.readouterr().out)).keys()


def test_presets():
    assert [name for name in RELEASED["groups"].split() if not (CONFIGS / f"{name}.yaml").is_file()] == []


@pytest.mark.parametrize("name", RELEASED["python"])
def test_python_names_take_their_arguments_in_order(name):
    module, _, attribute = name.partition(":")
    parameters = inspect.signature(reduce(getattr, attribute.split("."), import_module(module))).parameters
    released = RELEASED["python"][name].split()
    assert list(parameters)[: len(released)] == released
    assert all(added.default is not added.empty for added in list(parameters.values())[len(released) :])


def fields(value, prefix=""):
    if isinstance(value, list):
        return {name for item in value for name in fields(item, prefix)}
    if not isinstance(value, dict):
        return set()
    return {name for key, item in value.items() for name in (prefix + key, *fields(item, f"{prefix}{key}."))}


@pytest.mark.parametrize("command", ["run", "probe", pytest.param("improve", marks=pytest.mark.slow)])
def test_result_fields(command, finished, tmp_path):
    if command != "run":
        sizes = (
            [*IMPROVE, "improve.control=false", "improve.curve=[]"]
            if command == "improve"
            else [*SHARED, "probe.images=50"]
        )
        rfdistill(command, *loaded(finished, *sizes), f"out={tmp_path}")
    saved = results(finished if command == "run" else tmp_path)
    assert {*RELEASED["fields"]["all"].split(), *RELEASED["fields"][command].split()} <= fields(saved)
