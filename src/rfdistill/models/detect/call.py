"""How a user's module is called: which argument is which, and in what shape."""

import inspect
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import permutations, product
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from rfdistill.errors import UserError, require, summarize_error

# What is passed, with its other shapes. `t_column` is [B, 1] and `t_image` [B, 1, 1, 1].
_SHAPES = {"x": ("x", "x_flat"), "t": ("t", "t_column", "t_image"), "y": ("y", "y_onehot")}
_UNLABELLED = ("zeros", "null", "empty")  # what fills the place of labels: 0 for every image, None, or {}
_NAMES = {
    "x": r"(x|z|x_?t|z_?t|x_?in|hidden_states|(nois\w+_?)?(samples?|inputs?|img|images?|latents?|data)|nois(y|ed)\w*)",
    "t": r"(ts?|sigmas?|noise_(level|cond)|\w*time\w*)",
    "y": r"(y|c|cls|cond|condition|context|extra|\w*(label|class)\w*)",
}


@dataclass(frozen=True)
class CallSpec:
    """Calls a user's module with the image, the time and the labels in the places and shapes that it expects.

    `arguments` are as in `teacher.call`: `t`, `times:t` for a keyword, `extra.label:y` for an entry of a dict.
    `width` is the length of a one-hot label.
    """

    arguments: tuple[str, ...]
    width: int | None = None

    def __str__(self) -> str:
        return f"[{','.join(self.arguments)}]"

    @property
    def is_conditional(self) -> bool:
        return any(_role_of(argument) in _SHAPES["y"] for argument in self.arguments)

    def __call__(self, module: nn.Module, x: Tensor, t: Tensor, labels: Tensor | None) -> Tensor:
        positional: list[Any] = []
        named: dict[str, Any] = {}
        for argument in self.arguments:
            name, _, role = argument.rpartition(":")
            value = self._argument_value(role, x, t, labels)
            if "." in name:
                name, _, entry = name.partition(".")
                value = {} if value is None else {entry: value}
            if name:
                named[name] = value
            else:
                positional.append(value)
        output = module(*positional, **named)
        if isinstance(output, Mapping):
            output = output.get("sample", next(iter(output.values())))
        output = output[0] if isinstance(output, tuple | list) else getattr(output, "sample", output)
        return output.reshape(x.shape) if output.shape == x.flatten(1).shape else output

    def _argument_value(self, role: str, x: Tensor, t: Tensor, labels: Tensor | None) -> Any:
        if role == "y_onehot" and labels is not None and self.width:
            return F.one_hot(labels, self.width + 1)[:, :-1].to(x.dtype)  # the label after the last is all zeros
        if role == "zeros":
            return torch.zeros_like(t, dtype=torch.long)
        shaped = {"x_flat": x.flatten(1), "t_column": t[:, None], "t_image": t[:, None, None, None]}
        return {"x": x, "t": t, "y": labels, "empty": {}, **shaped}.get(role)


def _role_of(argument: str) -> str:
    return argument.rpartition(":")[2]


def parse_call(arguments: Sequence[str]) -> list[str]:
    """Check the entries of `teacher.call`, and return them in their normal spelling."""
    found = [str(argument).replace("=", ":").strip() for argument in arguments]
    roles = [_role_of(argument).partition("_")[0] for argument in found]
    known = [*(shape for shapes in _SHAPES.values() for shape in shapes), *_UNLABELLED]
    require(
        all(_role_of(argument) in known for argument in found) and roles.count("x") == roles.count("t") == 1,
        f"teacher.call=[{','.join(found)}] is no call: list x, t and perhaps y in order, as in [t,x,y] or [x,times:t].",
    )
    return found


def detect_call(
    module: nn.Module, shape: tuple[int, ...], classes: int, given: Sequence[str] | None = None
) -> CallSpec:
    """Return the one call that runs on points of `shape`, from the `given` arguments or else the signature."""
    errors: list[str] = []
    working = []
    for order in [parse_call(given)] if given else _candidate_orders(module):
        calls = (
            call for call in _shape_variants(order, classes, exact=bool(given)) if _can_run(call, module, shape, errors)
        )
        working += [call] if (call := next(calls, None)) else []
    if not working:
        raise UserError(
            f"{type(module).__name__} does not run on images of {' × '.join(map(str, shape))} {errors[0]}: check "
            "data.image_size, data.channels and teacher.vae, or give its arguments in order in teacher.call."
        )
    require(len(working) == 1, f"The network runs in two ways: set teacher.call={' or '.join(map(str, working[:2]))}.")
    return working[0]


def _candidate_orders(module: nn.Module) -> Iterator[list[str]]:
    """One, unless some required arguments have names that say nothing."""
    kinds = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    parameters = [p for p in inspect.signature(module.forward).parameters.values() if p.kind not in kinds]
    roles: dict[str, str] = {}
    for role, pattern in _NAMES.items():
        fitting = (p.name for p in parameters if p.name not in roles and re.fullmatch(pattern, p.name.lower()))
        roles |= {name: role for name in [next(fitting, "")] if name}
    unknown = [p.name for p in parameters if p.name not in roles and p.default is p.empty]
    free = [role for role in _NAMES if role not in roles.values()]
    found = False
    for guess in permutations(free, len(unknown)):
        every = roles | dict(zip(unknown, guess, strict=True))
        if {"x", "t"} <= set(every.values()):
            found, order, positional = True, [], True
            for p in parameters:
                positional &= p.name in every and p.kind is not p.KEYWORD_ONLY and p.name != "extra"
                name = "" if positional else "extra.label:" if p.name == "extra" else f"{p.name}:"
                order += [name + every[p.name]] if p.name in every else []
            yield order
    require(
        found,
        f"Cannot tell the image, the time and the label apart in forward({', '.join(p.name for p in parameters)}): "
        "give the arguments in order, as in teacher.call=[t,x,y].",
    )


def _shape_variants(order: list[str], classes: int, exact: bool) -> Iterator[CallSpec]:
    """Those with labels first: a network that can do without them may still have been trained with them."""
    for labelled in (True, False):
        options = []
        for argument in order:
            role = _role_of(argument)
            shapes = _SHAPES.get(role, (role,))
            if role == "y" and not labelled:
                shapes = () if exact else ("null", "zeros")
            options.append([argument.removesuffix(role) + shape for shape in shapes])
        for arguments in product(*options):
            hot = any(_role_of(argument) == "y_onehot" for argument in arguments)
            for width in ((classes, classes + 1) if classes else ()) if hot else (None,):
                yield CallSpec(arguments, width)


@torch.no_grad()
def _can_run(call: CallSpec, module: nn.Module, shape: tuple[int, ...], errors: list[str]) -> bool:
    x, t = _dummy_batch(module, shape)
    try:
        with _LabelTables(module) as tables:
            first, second = (call(module, x, t, torch.full((len(x),), y, device=x.device)) for y in (0, 1))
        if first.shape != x.shape:
            raise ValueError(f"its output has the shape {list(first.shape[1:])}")
    except Exception as error:  # a user's code can raise anything
        errors.append(f"as {call} ({type(error).__name__}: {summarize_error(error)})")
        return False
    # An untrained network may give the same output for every label, but it still looks them up.
    ignores = call.is_conditional and first.equal(second) and (tables.capacity or 1) == 1
    if ignores:
        errors.append(f"as {call} (it ignores its labels)")
    return not ignores


@torch.no_grad()
def count_labels(call: CallSpec, module: nn.Module, shape: tuple[int, ...]) -> int | None:
    """Return the size of the embedding table that the module looks its labels up in, if there is one."""
    x, t = _dummy_batch(module, shape)
    with _LabelTables(module) as tables:
        for label in (0, 1):
            call(module, x, t, torch.full((len(x),), label, device=x.device))
    return tables.capacity


def _dummy_batch(module: nn.Module, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Five rows, a number that no channel count hides a wrong broadcast behind."""
    x = torch.randn(5, *shape, generator=torch.Generator().manual_seed(0)).to(next(module.parameters()).device)
    return x, x.new_full((5,), 0.5)


class _LabelTables(ExitStack):
    """Notes the embeddings whose input changes with the label, and keeps that in range, or a GPU would abort."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self._seen: dict[nn.Embedding, set[int]] = {}
        for table in module.modules():
            if isinstance(table, nn.Embedding):
                self.enter_context(table.register_forward_pre_hook(self._record_lookup))

    def _record_lookup(self, table: Any, given: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        self._seen.setdefault(table, set()).add(int(given[0].sum()))
        return given[0].clamp(max=table.num_embeddings - 1), *given[1:]

    @property
    def capacity(self) -> int | None:
        return min((table.num_embeddings for table, sums in self._seen.items() if len(sums) > 1), default=None)
