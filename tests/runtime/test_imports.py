"""A user's class imports from wherever it lies in their project, and a failure gets the advice that applies."""

import sys
from pathlib import Path

import pytest

from rfdistill.errors import UserError
from rfdistill.models.formats.factory import ModuleFactory
from rfdistill.runtime.imports import import_object

NET = "src/pkg/sub/net.py"


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    """Return an empty project folder as the working directory, and afterwards forget what was imported from it."""
    folder = tmp_path / "project"
    write_files(folder, {"pyproject.toml": ""})
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "path", list(sys.path))
    before = set(sys.modules)
    yield folder
    for name in set(sys.modules) - before:
        if name.partition(".")[0] in ("pkg", "src", "beside", "absent"):
            del sys.modules[name]


def write_files(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


@pytest.mark.parametrize("packages", [[], ["src/pkg"], ["src/pkg/sub"], ["src", "src/pkg", "src/pkg/sub"]])
@pytest.mark.parametrize(
    "statement",
    [
        "from pkg.other import WIDTH",
        "from pkg import other; WIDTH = other.WIDTH",
        "from ..other import WIDTH",
        "from .blocks import WIDTH",
        "from beside import WIDTH",
    ],
)
@pytest.mark.parametrize("is_dotted", [False, True])
def test_a_class_in_a_src_layout_imports(project, monkeypatch, packages, statement, is_dotted):
    files = {
        NET: f"def build():\n    {statement}\n    return WIDTH",
        "src/pkg/sub/blocks.py": "from pkg.other import WIDTH",
        "src/pkg/other.py": "WIDTH = 7",
        "src/beside.py": "WIDTH = 7",
    }
    write_files(project, files | {f"{package}/__init__.py": "" for package in packages})
    if not is_dotted:
        monkeypatch.chdir(project.parent)
    assert import_object("pkg.sub.net:build" if is_dotted else f"project/{NET}:build", "teacher.network")() == 7


def test_nothing_is_imported_from_above_the_project(project):
    write_files(project, {NET: "import absent", "../absent.py": ""})
    with pytest.raises(UserError, match="No module named 'absent'"):
        import_object(f"{NET}:Net", "teacher.network")


def test_a_package_with_a_name_that_is_taken_is_not_mistaken_for_the_other(project):
    write_files(project, {"json/decoder.py": "from . import other"})
    with pytest.raises(UserError, match="its package json has the same name"):
        import_object("json/decoder.py:JSONDecoder", "teacher.network")


@pytest.mark.parametrize(
    ("statement", "advice"),
    [
        ("import absent", "Install the package that provides absent"),
        ("import json.absent", "has no absent: correct the import"),
        ("import argparse; argparse.ArgumentParser().parse_args(['run'])", "under if __name__"),
        ("raise SystemExit", "under if __name__"),
        ("1 / 0", "Correct that error"),
    ],
)
def test_a_failed_import_shows_its_line_and_only_the_advice_that_applies(project, statement, advice):
    write_files(project, {NET: f"\n{statement}"})
    with pytest.raises(UserError, match=f"{NET}:2.*{advice}") as failure:
        import_object(f"{NET}:Net", "teacher.network")
    assert sum(words in str(failure.value) for words in ("Install", "orrect", "__main__")) == 1


def test_a_missing_module_is_found_once_its_folder_is_on_the_path(project):
    write_files(project, {NET: "from absent import Net", "vendor/absent.py": "Net = 7"})
    with pytest.raises(UserError, match="add its folder to PYTHONPATH"):
        import_object(f"{NET}:Net", "teacher.network")
    sys.path.append(str(Path("vendor").resolve()))
    assert import_object(f"{NET}:Net", "teacher.network") == 7


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "'width'.*give the arguments that it was trained with"),
        ({"width": 0}, f"ZeroDivisionError.*{NET}:2.*correct that line"),
        ({"width": 1}, f"{NET}:3.*Install the package that provides absent"),
    ],
)
def test_a_failure_to_build_shows_its_line_and_the_advice_that_applies(project, arguments, message):
    write_files(project, {NET: "def build(width):\n    1 / width\n    import absent"})
    with pytest.raises(UserError, match=message):
        ModuleFactory.resolve(f"{NET}:build", arguments, "teacher.network")()
