"""Every name that a release has had still works, or has its upgrade step in the changelog."""

import inspect
import re
from functools import reduce
from importlib import import_module
from typing import get_args, get_origin

import pytest
import torch
import yaml
from pydantic import BaseModel
from support.commands import ROOT, read_results_json, run_cli

from rfdistill import load_model
from rfdistill.config.compose import CONFIGS
from rfdistill.lightning import FlowModule, XiSearch
from rfdistill.linear import SelfDistilledRidge
from rfdistill.mixing.moments import RiskMoments
from rfdistill.results.files import Results, SampleResults, StudyResults
from rfdistill.results.selection import flatten_config

RELEASED = yaml.safe_load((ROOT / "tests/stored/released.yaml").read_text())


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_commands_keep_their_keys(command, capsys):
    run_cli(command, "--cfg", "job")
    shared = RELEASED["shared keys"].split() if command in ("run", "train", "improve", "probe", "score") else []
    config = flatten_config(yaml.safe_load(capsys.readouterr().out))
    missing = {*shared, *RELEASED["commands"][command].split()} - config.keys()
    upgrade_steps = re.findall(r"`([\w.]+)`", (ROOT / "CHANGELOG.md").read_text())
    assert [
        key for key in missing if not f"{key}.".startswith(tuple(f"{name}." for name in upgrade_steps if "." in name))
    ] == []


def test_released_presets_still_exist():
    assert [name for name in RELEASED["groups"].split() if not (CONFIGS / f"{name}.yaml").is_file()] == []


@pytest.mark.parametrize("name", RELEASED["python"])
def test_python_names_take_their_arguments_in_order(name):
    module, _, attribute = name.partition(":")
    parameters = inspect.signature(reduce(getattr, attribute.split("."), import_module(module))).parameters
    released = RELEASED["python"][name].split()
    positional = [word for word in released if word.isidentifier()]
    keywords = [word.removesuffix("=") for word in released if word.endswith("=")]
    takes_any_keyword = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    assert list(parameters)[: len(positional)] == positional and set(keywords) <= parameters.keys()
    assert all(parameters[word].kind is not inspect.Parameter.KEYWORD_ONLY for word in positional)
    assert takes_any_keyword or not any(word.startswith("**") for word in released)
    added = [parameter for word, parameter in parameters.items() if word not in (*positional, *keywords)]
    assert all(new.default is not new.empty or new.kind is new.VAR_KEYWORD for new in added)


def test_python_objects_keep_their_attributes():
    model, network = load_model(ROOT / "tests/stored/v2/finished/model"), torch.nn.Bilinear(1, 1, 1)
    moments = RiskMoments()
    moments.add(*torch.eye(3)[:, :, None], torch.zeros(3))
    objects = {
        "FlowModel": model,
        "Sampling": model.sampling,
        "FlowModule": FlowModule(network),
        "XiSearch": XiSearch(),
        "XiSearch.mixing": moments.compute(),
        "XiSearch.mixing.overall": moments.compute().overall,
        "SelfDistilledRidge": SelfDistilledRidge().fit([[1.0], [2.0], [4.0]], [1.0, 2.0, 3.0]),
    }
    for name, attributes in RELEASED["attributes"].items():
        assert set(attributes.split()) <= set(dir(objects[name])), name


@pytest.mark.parametrize("study", RELEASED["studies"])
def test_studies_keep_their_keys(study):
    config = yaml.safe_load((CONFIGS / f"study/{study}.yaml").read_text())
    assert set(RELEASED["studies"][study].split()) <= config.keys()


def declared_fields(annotation, prefix=""):
    """Return the dotted name of every field under a pydantic model. A mapping's keys are written as *."""
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        annotations = {prefix + name: field.annotation for name, field in annotation.model_fields.items()}
        return {
            *annotations,
            *(inner for name, kind in annotations.items() for inner in declared_fields(kind, f"{name}.")),
        }
    if get_origin(annotation) is dict:
        return declared_fields(get_args(annotation)[1], f"{prefix}*.")
    return {name for option in get_args(annotation) for name in declared_fields(option, prefix)}


@pytest.mark.parametrize(
    ("command", "record_class"), [("run", Results), ("score", SampleResults), ("linear", StudyResults)]
)
def test_result_records_keep_their_fields(command, record_class):
    assert set(RELEASED["records"][command].split()) <= declared_fields(record_class)


def written_fields(value, prefix=""):
    """Return the dotted name of every key in parsed JSON, looking through lists."""
    if isinstance(value, list):
        return {name for item in value for name in written_fields(item, prefix)}
    if not isinstance(value, dict):
        return set()
    return {name for key, item in value.items() for name in (prefix + key, *written_fields(item, f"{prefix}{key}."))}


@pytest.mark.parametrize("command", ["run", "probe", pytest.param("improve", marks=pytest.mark.slow)])
def test_results_json_keeps_its_fields(command, request):
    finished = request.getfixturevalue(f"finished_{command}")
    saved = read_results_json(finished if command == "run" else finished.directory)
    assert {*RELEASED["fields"]["all"].split(), *RELEASED["fields"][command].split()} <= written_fields(saved)
