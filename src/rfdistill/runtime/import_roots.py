"""The folders that a user's file needs on `sys.path`, as read from its import statements without running it."""

import ast
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

_PROJECT_MARKERS = ("pyproject.toml", "setup.py", "setup.cfg", ".git")


@dataclass(frozen=True)
class ImportRoots:
    """Where a file's imports start: its own dotted name at `package_root`, and other modules at `folders`."""

    package_root: Path
    folders: list[Path]


def find_import_roots(path: Path) -> ImportRoots:
    """Return the folders above the file `path` at which its imports start, and those of the files that it imports.

    For `src/pkg/sub/net.py` with `import pkg.other` or `from ..other import f`, that is `src`. No `__init__.py` is
    needed. A folder outside the project counts only for a package that `path` itself lies in.
    """
    regular_root = next(folder for folder in path.parents if not (folder / "__init__.py").exists())
    project = next((folder for folder in path.parents if _is_project_folder(folder)), regular_root)
    named_roots, relative_roots, folders = [], [], []
    files = [path, *(folder / "__init__.py" for folder in path.parents if regular_root in folder.parents)]
    for file in files:  # it grows
        for level, parts, members in _iter_imports(file):
            if level:
                start = file.parents[min(level, len(file.parents)) - 1]
                if start in path.parents:
                    relative_roots.append(start.parent)
            elif found := _find_start(path, parts, members, project):
                start = found
                folders.append(start)
                if start / parts[0] in path.parents:
                    named_roots.append(start)
            else:
                continue
            for member in members or [""]:
                files += [other for other in _list_module_files(start, [*parts, member]) if other not in files]
    # The name by which the code imports its own package wins over a stray __init__.py above it.
    package_root = min([*(named_roots or [regular_root]), *relative_roots], key=lambda folder: len(folder.parts))
    return ImportRoots(package_root, list(dict.fromkeys([package_root, *folders])))


def find_other_module(name: str, folder: Path) -> str | None:
    """Return the file of a top-level module that takes `name` ahead of the one in `folder`, or None if none does."""
    try:
        spec = find_spec(name)
    except ValueError:  # it is loaded, and does not say from where
        return repr(sys.modules[name])
    if spec is None or spec.origin is None:
        return None
    own_files = (folder / f"{name}.py", folder / name / "__init__.py")
    return None if Path(spec.origin).resolve() in [file.resolve() for file in own_files] else spec.origin


def _is_project_folder(folder: Path) -> bool:
    return folder == Path.cwd() or any((folder / marker).exists() for marker in _PROJECT_MARKERS)


def _iter_imports(file: Path) -> Iterator[tuple[int, list[str], list[str]]]:
    """Yield the number of leading dots, the module's parts and the imported members of each import in `file`."""
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError, OSError):  # importing it will say so
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((0, alias.name.split("."), []) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.level, node.module.split(".") if node.module else [], [alias.name for alias in node.names]


def _find_start(path: Path, parts: list[str], members: list[str], project: Path) -> Path | None:
    """Return the nearest folder above `path` that holds the module `parts`, unless it is installed elsewhere."""
    for folder in path.parents:
        if not folder.is_relative_to(project) and folder / parts[0] not in path.parents:
            continue
        module = folder.joinpath(*parts)
        is_there = module.with_suffix(".py").is_file() or any(module.glob("*.py"))
        if is_there or any((module / member).is_dir() for member in members):
            return None if find_other_module(parts[0], folder) else folder
    return None


def _list_module_files(folder: Path, parts: Sequence[str]) -> list[Path]:
    """Return the files under `folder` that importing the module `parts` runs: its packages' and its own."""
    files = []
    for part in filter(None, parts):
        files += [folder / f"{part}.py", folder / part / "__init__.py"]
        folder /= part
    return [file for file in files if file.is_file()]
