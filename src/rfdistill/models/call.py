"""How a user's module is called: which argument gets what, and which part of the output counts."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from rfdistill.errors import UserError, require
from rfdistill.flow.path import broadcast_like
from rfdistill.models.conditioning import ModelCondition
from rfdistill.runtime.imports import import_object

# The forms in which the image, the time and the labels can be passed. `t_column` is [B, 1], `t_image` [B, 1, 1, 1].
FORMS = {"x": ("x", "x_flat"), "t": ("t", "t_column", "t_image", "t_long"), "y": ("y", "y_onehot")}
ALL_CONDITIONS = "conditions"  # the entry that passes the dictionary of conditions. `y.NAME` passes one of them
# Each entry as Python source, for exports and for the function that error messages offer.
_SOURCE = {
    **{"x": "x", "x_flat": "x.flatten(1)", "y": "condition", "y_onehot": "condition"},
    **{"t": "t", "t_column": "t[:, None]", "t_image": "t.view(-1, *[1] * (x.ndim - 1))", "t_long": "t.round().long()"},
    **{"zeros": "t.new_zeros(len(t)).long()", "null": "None", "empty": "{}", ALL_CONDITIONS: "condition"},
}
_OUTPUT = re.compile(r"output(\d+)")

CallFunction = Callable[[nn.Module, Tensor, Tensor, Any], Any]


@dataclass(frozen=True)
class CallSpec:
    """Calls a user's module with the image, the time and the labels in the places and forms that it expects.

    `arguments` are the entries of `teacher.call`: `t`, `times:t` for a keyword, `extra.label:y` for an entry of a
    dictionary, `guidance:1.0` for a constant, and `output1` for the second part of the output. `width` is the length
    of a one-hot label. With a `function`, the arguments go to `function(module, …)` in place of the module.
    A condition that no entry passes goes to the argument of its name.
    """

    arguments: tuple[str, ...] = ()
    width: int | None = None
    function: CallFunction | None = None

    @classmethod
    def from_setting(cls, call: Any, key: str, manifest: Mapping[str, Any]) -> "CallSpec":
        """Read `call`, which is a list of entries, a function, a function's name or None. `key` is its setting.

        What it leaves open comes from the `manifest` beside the weights, which never decides what is imported.
        """
        recorded = cls(tuple(manifest.get("call", ())), manifest.get("onehot"))
        if isinstance(call, str) or callable(call):
            function = import_object(call, key) if isinstance(call, str) else call
            require(callable(function), f"{key}={call} is no function: name one that takes (module, x, t, condition).")
            return replace(recorded if "function" in manifest else cls(), function=function)
        if call:
            return cls(parse_call(call), recorded.width)
        require(
            "function" not in manifest,
            f"This model is called through a function of yours: name it again, as in "
            f"{key}=path/to/file.py:{manifest.get('function')}.",
        )
        return recorded

    def __str__(self) -> str:
        """Write the call as the value of `teacher.call`."""
        return f"[{','.join(self.arguments)}]"

    @property
    def is_conditional(self) -> bool:
        """Whether the labels are passed."""
        return any(value_of(entry) in FORMS["y"] for entry in self.arguments)

    def list_unplaced(self, names: Iterable[str]) -> list[str]:
        """Return those of the conditions `names` that no entry passes, and that so go by keyword."""
        values = set(map(value_of, self.arguments))
        return [] if ALL_CONDITIONS in values else [name for name in names if f"y.{name}" not in values]

    @property
    def output_index(self) -> int | None:
        """The part of the output that an `outputN` entry names, if there is one."""
        return next((int(match[1]) for match in map(_OUTPUT.fullmatch, self.arguments) if match), None)

    def with_entry(self, entry: str) -> "CallSpec":
        """Return this call with one more keyword or `outputN` entry."""
        return replace(self, arguments=(*self.arguments, entry))

    def to_record(self) -> dict[str, Any]:
        """Return the call as the fields of a manifest. Of a function, that is only its name."""
        record = {"call": list(self.arguments), "onehot": self.width}
        return record | ({"function": getattr(self.function, "__name__", "call")} if self.function else {})

    def __call__(self, module: nn.Module, x: Tensor, t: Tensor, labels: ModelCondition) -> Tensor:
        """Call `module`, and return the part of its output that counts, in the shape of `x`."""
        return self.list_outputs(module, x, t, labels)[self.output_index or 0]

    def list_outputs(self, module: nn.Module, x: Tensor, t: Tensor, labels: ModelCondition) -> list[Tensor]:
        """Call `module`, and return each part of its output that has the shape of `x`."""
        tensors = [tensor for _, tensor in _iter_tensors(self._run(module, x, t, labels))]
        parts = [part for tensor in tensors for part in _split_like(tensor, x)]
        if not parts:
            raise ValueError(f"its output has the shape {[list(tensor.shape[1:]) for tensor in tensors]}")
        return parts

    def render(self, module: nn.Module, x: Tensor, t: Tensor, labels: ModelCondition) -> list[str]:
        """Return this call as the lines of a function of `(module, x, t, condition)`, by trying it on these inputs."""
        parts = [
            accessor if tensor.shape == x.shape else f"{accessor}.reshape(len(x), -1, *x.shape[1:])[:, {index}]"
            for accessor, tensor in _iter_tensors(self._run(module, x, t, labels))
            for index in range(len(_split_like(tensor, x)))
        ]
        arguments = self._render_arguments(labels if isinstance(labels, Mapping) else ())
        target = "call(module, " if self.function else "module("
        lines = [f"return {target}{arguments}){parts[self.output_index or 0]}"]
        if self.width and "y_onehot" in map(value_of, self.arguments):
            one_hot = f"torch.nn.functional.one_hot(condition, {self.width + 1})[:, :-1].float()"
            lines.insert(0, f"condition = None if condition is None else {one_hot}")
        return lines

    def _run(self, module: nn.Module, x: Tensor, t: Tensor, labels: ModelCondition) -> Any:
        """Call `module`, and return its whole output."""
        positional: list[Any] = []
        conditions = labels if isinstance(labels, Mapping) else {}
        keywords: dict[str, Any] = {name: conditions[name] for name in self.list_unplaced(conditions)}
        for name, value in self._iter_passed():
            if conditions and value == "y":
                continue  # there are no class labels beside conditions
            argument = self._build_argument(value, x, t, labels)
            if "." in name:
                name, _, entry = name.partition(".")
                argument = keywords.get(name, {}) | ({} if argument is None else {entry: argument})
            if name:
                keywords[name] = argument
            else:
                positional.append(argument)
        target = partial(self.function, module) if self.function else module
        return target(*positional, **keywords)

    def give_up(self, message: str, alternative: str = "") -> UserError:
        """Return the error for a call that cannot be settled: `message`, and this call as a function to edit."""
        if self.function:
            return UserError(f"{message} Correct the function that teacher.call names.")
        advice = f"{alternative} Or save" if alternative else "Save"
        return UserError(
            f"{message} {advice} this function as call.py, edit it, and add teacher.call=call.py:call",
            listing=self.render_function(),
        )

    def render_function(self, target: str = "module", conditions: Iterable[str] = ()) -> str:
        """Return the source of a function for `teacher.call`, which calls `target` in this way."""
        arguments = self._render_arguments(conditions)
        return f"def call(module, x, t, condition):\n    output = {target}({arguments})\n    return output"

    def _render_arguments(self, conditions: Iterable[str] = ()) -> str:
        """Return the arguments as Python source, in terms of `x`, `t` and `condition`, which has these `conditions`."""
        positional, keywords = [], {name: f"condition[{name!r}]" for name in self.list_unplaced(conditions)}
        entries: dict[str, list[str]] = {}
        for name, value in self._iter_passed():
            source = _SOURCE.get(value) or repr(_parse_constant(value))
            if value.startswith("y."):
                source = f"condition[{value[2:]!r}]"
            name, _, entry = name.partition(".")
            if entry:
                item = f"{entry!r}: {source}"
                if value in FORMS["y"]:  # without labels, the entry is left out
                    item = f"**({{}} if condition is None else {{{item}}})"
                entries.setdefault(name, []).append(item)
                keywords[name] = f"{{{', '.join(entries[name])}}}"
            elif name:
                keywords[name] = source
            else:
                positional.append(source)
        return ", ".join([*positional, *(f"{name}={source}" for name, source in keywords.items())])

    def _iter_passed(self) -> Iterator[tuple[str, str]]:
        """Yield the name, which is empty for a positional argument, and the value of each argument."""
        for entry in self.arguments:
            if not _OUTPUT.fullmatch(entry):
                name, _, value = entry.rpartition(":")
                yield name, value

    def _build_argument(self, value: str, x: Tensor, t: Tensor, labels: ModelCondition) -> Any:
        """Return what an entry's `value`, such as `t_column` or `1.0`, stands for in this batch."""
        if isinstance(labels, Mapping) and value.startswith("y."):
            return labels[value[2:]]
        match value:
            case "x" | "x_flat":
                return x if value == "x" else x.flatten(1)
            case "t" | "t_column" | "t_image":
                return t if value == "t" else t[:, None] if value == "t_column" else broadcast_like(t, x)
            case "t_long":
                return t.round().long()
            case "y_onehot" if isinstance(labels, Tensor) and self.width:
                return F.one_hot(labels, self.width + 1)[:, :-1].to(x.dtype)  # the label after the last is all zeros
            case "y" | "y_onehot" | "conditions":
                return labels
            case "zeros":
                return torch.zeros_like(t, dtype=torch.long)
            case "empty":
                return {}
        return _parse_constant(value)


def value_of(entry: str) -> str:
    """Return what an entry of `teacher.call` passes: `t` for both `t` and `times:t`."""
    return entry.rpartition(":")[2]


def mark_conditions(call: Any, names: Collection[str]) -> Any:
    """Return `teacher.call` with each of the conditions `names` as `y.NAME`, and `y` as the only one or all of them.

    >>> mark_conditions(["t", "x", "context:tokens"], ["tokens", "mask"])
    ['t', 'x', 'context:y.tokens']
    """
    if not names or not isinstance(call, list | tuple):
        return call
    marks = {"y": f"y.{next(iter(names))}" if len(names) == 1 else ALL_CONDITIONS}
    marks |= {name: f"y.{name}" for name in names if name not in ("x", "t")}
    entries = ["null" if entry is None else str(entry).replace("=", ":").strip() for entry in call]
    return [entry.removesuffix(value := value_of(entry)) + marks.get(value, value) for entry in entries]


def parse_call(entries: Sequence[Any]) -> tuple[str, ...]:
    """Check the entries of `teacher.call`, and return them as text. Hydra has made None of `null`, and so on."""
    parsed = tuple("null" if entry is None else str(entry).replace("=", ":").strip() for entry in entries)
    values = [value_of(entry) for entry in parsed]
    # A bare word is likelier a misspelt entry than a string, so strings need a keyword.
    words = [entry for entry in parsed if entry not in _SOURCE and ":" not in entry and not entry.startswith("y.")]
    unknown = [word for word in words if isinstance(_parse_constant(word), str)]
    require(
        all(map(_OUTPUT.fullmatch, unknown)) and all(set(FORMS[role]) & set(values) for role in "xt"),
        f"teacher.call=[{','.join(parsed)}] is no call: list x, t and perhaps y in order, as in [t,x,y], "
        "[x,times:t] or [x,t,y,guidance:1.0].",
    )
    return parsed


def _parse_constant(text: str) -> Any:
    """Return the None, Boolean or number that `text` spells, or else the text."""
    words = {"null": None, "none": None, "true": True, "false": False}
    if text.lower() in words:
        return words[text.lower()]
    if re.fullmatch(r"[+-]?\d+", text):
        return int(text)
    return float(text) if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text) else text


def _iter_tensors(output: Any, accessor: str = "") -> Iterator[tuple[str, Tensor]]:
    """Yield the tensors in a module's output, each with the source that reaches it. diffusers' `sample` is first."""
    if isinstance(output, Tensor):
        yield accessor, output
        return
    if isinstance(output, Mapping):
        items = {f"[{key!r}]": item for key, item in output.items()}
    elif isinstance(output, tuple | list):
        items = {f"[{index}]": item for index, item in enumerate(output)}
    else:
        names = [field.name for field in fields(output)] if is_dataclass(output) else getattr(output, "__dict__", ())
        items = {f".{name}": value for name in names if isinstance(value := getattr(output, name), Tensor)}
    for step in sorted(items, key=lambda step: step not in ("['sample']", ".sample")):
        yield from _iter_tensors(items[step], accessor + step)


def _split_like(tensor: Tensor, x: Tensor) -> Sequence[Tensor]:
    """Cut `tensor` along its channels into parts of the shape of `x`, as where a variance follows the prediction."""
    if tensor.shape == x.shape:
        return [tensor]
    is_flat = tensor.ndim == 2 and tensor.shape[1] % x.shape[1:].numel() == 0
    is_stacked = tensor.ndim == x.ndim and tensor.shape[2:] == x.shape[2:] and tensor.shape[1] % x.shape[1] == 0
    if not (is_flat or is_stacked) or len(tensor) != len(x) or tensor.numel() > 3 * x.numel():
        return []
    return tensor.reshape(len(x), -1, *x.shape[1:]).unbind(1)
