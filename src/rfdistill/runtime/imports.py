"""Imports of the classes and functions that a user names in a setting, and of no other code."""

import sys
from functools import reduce
from hashlib import sha256
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

from rfdistill.errors import UserError, require, summarize_error


def import_object(name: str, key: str) -> Any:
    """Import and return the class or function that `name` points to, or raise a UserError that names the setting `key`.

    `name` is `package.module:attribute`, `package.module.attribute` or `file.py:attribute`.
    """
    source, _, attribute = name.rpartition(":" if ":" in name else ".")
    require(
        source and attribute and attribute != "py",
        f"{key}={name} names no class or function: write package.module:Name or path/to/file.py:Name.",
    )
    is_file = source.endswith(".py")
    require(not is_file or Path(source).expanduser().is_file(), f"{key}={name}: there is no file {source}. Correct it.")
    _add_to_sys_path(Path.cwd())  # as under `python -m`, since a project's code is written to run from its own folder
    try:
        module = _import_file(Path(source).expanduser().resolve()) if is_file else import_module(source)
    except (Exception, SystemExit) as error:  # a user's code can raise anything, and a script may parse our arguments
        if type(error).__name__ == "Interrupted":
            raise
        raise UserError(
            f"{key}={name}: importing {source} failed ({type(error).__name__}: {summarize_error(error)}). "
            "Install what it needs, run from its project's folder, "
            "and keep any script in it under if __name__ == '__main__'."
        ) from error
    try:
        return reduce(getattr, attribute.split("."), module)
    except AttributeError:
        attributes = vars(module).items()
        defined = [item for item, value in attributes if getattr(value, "__module__", None) == module.__name__]
        raise UserError(f"{key}={name}: {source} has no {attribute}. Use one of {', '.join(defined[:20])}.") from None


def instantiate(config: Any, key: str) -> Any:
    """Return `config` with each mapping that has a `_target_` replaced by that target, called on the other entries.

    `key` is the setting that holds `config`, for error messages.
    """
    if isinstance(config, list):
        return [instantiate(item, key) for item in config]
    if not isinstance(config, dict):
        return config
    arguments = {name: instantiate(value, f"{key}.{name}") for name, value in config.items()}
    if "_target_" not in arguments:
        return arguments
    target = import_object(str(arguments.pop("_target_")), f"{key}._target_")
    try:
        return target(**arguments)
    except Exception as error:
        raise UserError(f"{key} cannot be built ({summarize_error(error)}): correct its arguments.") from error


def _add_to_sys_path(folder: Path) -> None:
    """Append the folder to `sys.path`, unless it is there already."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _import_file(path: Path) -> ModuleType:
    """Import a Python file: under its dotted name if it is part of a package, and otherwise under a unique name."""
    root = path.parent
    while (root / "__init__.py").exists():
        root = root.parent
    _add_to_sys_path(root)  # for the files beside it
    if root != path.parent:
        module = import_module(".".join(path.relative_to(root).with_suffix("").parts))
        if Path(module.__file__ or "").resolve() != path:
            raise ImportError(f"{module.__name__} is already the name of {module.__file__}")
        return module
    # Named after its path and content, since everybody's file is called model.py.
    name = f"{path.stem}_{sha256(bytes(path) + path.read_bytes()).hexdigest()[:8]}"
    if name not in sys.modules:
        spec = spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
