"""Imports of the classes and functions that a user names in a setting, and of no other code."""

import sys
from functools import reduce
from hashlib import sha256
from importlib import import_module, invalidate_caches
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

from rfdistill.errors import UserError, describe_user_error, require
from rfdistill.runtime.import_roots import find_import_roots, find_other_module
from rfdistill.runtime.signals import Interrupted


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
        module = _import_file(Path(source).expanduser().resolve()) if is_file else _import_dotted(source)
    except Interrupted:
        raise
    except UserError as error:
        raise UserError(f"{key}={name}: {error}") from error
    except (Exception, SystemExit) as error:  # a user's code can raise anything, and a script may parse our arguments
        raise UserError(
            f"{key}={name}: importing {source} failed ({describe_user_error(error)}). {_advise(error, source)}"
        ) from error
    try:
        return reduce(getattr, attribute.split("."), module)
    except AttributeError:
        attributes = vars(module).items()
        defined = [item for item, value in attributes if getattr(value, "__module__", None) == module.__name__]
        raise UserError(f"{key}={name}: {source} has no {attribute}. Use one of {', '.join(defined[:20])}.") from None


def instantiate(config: Any, key: str) -> Any:
    """Build `config` with Hydra's `instantiate`, where a `_target_` may also be `file.py:Name`.

    `key` is the setting that holds `config`, for error messages.
    """
    from hydra.errors import InstantiationException
    from hydra.utils import instantiate as build

    def import_targets(value: Any, key: str) -> Any:
        if isinstance(value, list):
            return [import_targets(item, key) for item in value]
        if isinstance(value, dict):
            return {name: import_targets(item, f"{key}.{name}") for name, item in value.items()}
        return import_object(str(value), key) if key.endswith("._target_") else value

    try:
        return build(import_targets(config, key), _convert_="all")
    except InstantiationException as error:
        cause = describe_user_error(error.__cause__ or error)
        raise UserError(f"{key} cannot be built ({cause}): correct its arguments.") from error


def advise_on_missing_module(error: ModuleNotFoundError) -> str:
    """Return a sentence that says how to provide the module that a user's code could not import."""
    package, _, missing = (error.name or "it").rpartition(".")
    if parent := sys.modules.get(package):
        place = next(iter(getattr(parent, "__path__", ())), getattr(parent, "__file__", "Python itself"))
        return f"{package} comes from {place}, and has no {missing}: correct the import, or use a version that has."
    return f"Install the package that provides {missing} or, if it is your own code, add its folder to PYTHONPATH."


def _advise(error: BaseException, source: str) -> str:
    """Return a sentence with the fix for an error that importing the file or module `source` raised."""
    if isinstance(error, SystemExit):
        return "It runs as a script, which parses arguments or exits: put that part under if __name__ == '__main__'."
    if not isinstance(error, ModuleNotFoundError):
        return "Correct that error."
    if not source.endswith(".py") and f"{source}.".startswith(f"{error.name}."):
        return "Correct the name, install its package, or give its file, as in path/to/file.py:Name."
    return advise_on_missing_module(error)


def _add_to_sys_path(*folders: Path) -> None:
    """Append each folder to `sys.path`, unless it is there already."""
    sys.path += [folder for folder in dict.fromkeys(map(str, folders)) if folder not in sys.path]
    invalidate_caches()  # in a notebook, the file may be newer than Python's listing of its folder


def _import_dotted(name: str) -> ModuleType:
    """Import a module that is installed, or that lies in the working directory or in its `src` folder."""
    parts = name.split(".")
    for folder in (Path.cwd(), Path.cwd() / "src"):
        module = folder.joinpath(*parts)
        files = [file for file in (module.parent / f"{module.name}.py", module / "__init__.py") if file.is_file()]
        if files and not find_other_module(parts[0], folder):
            _add_to_sys_path(folder, *find_import_roots(files[0]).folders)
            break
    return import_module(name)


def _import_file(path: Path) -> ModuleType:
    """Import a Python file: under its dotted name if it is part of a package, and otherwise under a unique name."""
    roots = find_import_roots(path)
    _add_to_sys_path(*roots.folders)
    if roots.package_root != path.parent:
        parts = path.relative_to(roots.package_root).with_suffix("").parts
        other = find_other_module(parts[0], roots.package_root)
        if not other:
            module = import_module(".".join(parts))
            if Path(module.__file__ or "").resolve() == path:
                return module
            other = module.__file__
        raise UserError(f"its package {parts[0]} has the same name as that of {other}. Name that one, or rename yours.")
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
