"""Turning a user's call function into a file of its own, so that an export samples without the file that it came in."""

import ast
import inspect
import textwrap
from collections.abc import Callable
from typing import Any

from rfdistill.storage.privacy import hide_paths


def render_module(function: Callable[..., Any]) -> str | None:
    """Return source that defines `function` and what it refers to, and nothing else of its file.

    That takes imports, plain constants and other functions. With anything else, or without source, there is none.
    """
    try:
        source = "\n".join(_render_definitions(function, function.__name__, {function.__name__: function}))
    except (OSError, TypeError, ValueError, SyntaxError, AttributeError):
        return None
    return source + "\n" if hide_paths(source) == source else None


def _render_definitions(function: Callable[..., Any], name: str, seen: dict[str, Any]) -> list[str]:
    """Return the statements that define all that `function` uses and that is not `seen`, and then it, as `name`."""
    (definition,) = ast.parse(textwrap.dedent(inspect.getsource(function))).body
    if not isinstance(definition, ast.FunctionDef):
        raise TypeError("a lambda has no definition of its own")
    definition.name, definition.returns = name, None
    for argument in (node for node in ast.walk(definition) if isinstance(node, ast.arg)):
        argument.annotation = None  # which may name the network's class
    plain = inspect.unwrap(function)
    scope, statements = plain.__globals__ | dict(inspect.getclosurevars(plain).nonlocals), []
    names = {node.id for node in ast.walk(definition) if isinstance(node, ast.Name)}
    for used in sorted((names - set(plain.__code__.co_varnames)) & scope.keys()):
        value = scope[used]
        if used in seen:
            if seen[used] is not value:
                raise ValueError(f"{used} has two meanings")
            continue
        seen[used] = value
        if inspect.ismodule(value):
            statements.append(f"import {value.__name__} as {used}")
        elif getattr(value, "__module__", None) == plain.__module__:
            statements += _render_definitions(value, used, seen)
        elif inspect.isroutine(value) or inspect.isclass(value):
            statements.append(f"from {value.__module__} import {value.__name__} as {used}")
        else:
            statements.append(f"{used} = {ast.literal_eval(repr(value))!r}")
    return [*statements, ast.unparse(definition)]
