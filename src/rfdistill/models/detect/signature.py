"""Listing the calls that a user's module accepts, by running it on noise. Argument names only decide their order."""

import inspect
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from inspect import Parameter
from itertools import permutations, product
from typing import Any

import torch
from torch import Tensor, nn

from rfdistill.errors import describe_user_error
from rfdistill.models.call import ALL_CONDITIONS, FORMS, CallSpec, value_of
from rfdistill.models.detect.lookups import Lookups, watch_lookups

_USUAL_NAMES = {
    "x": r"(x|z|x_?t|z_?t|x_?in|hidden_states|(nois\w+_?)?(samples?|inputs?|img|images?|latents?|data)|nois(y|ed)\w*)",
    "t": r"(ts?|sigmas?|noise_\w+|\w*time\w*)",
    "y": r"(y|c|cls|cond|condition|context|\w*(label|class)\w*)",
}
_NOTHING = ("null", "empty")  # these stand for an argument that is not used
_GUESSES = ("zeros", "t", "0.0", "1.0")  # and these are values, which need the user's word
_ROWS = 5  # a batch size that no channel count hides a wrong broadcast behind


@dataclass(frozen=True)
class CallCandidate:
    """A call that runs, with what running it on noise has shown.

    `placement` names the arguments that get the image and the time. `label_table` and `time_table` are the sizes of
    the embeddings that the label and the time are looked up in. `guessed` names the arguments that were filled
    with a value which the user has not given. If `is_given`, it is the user's own call, or that without its labels.
    """

    spec: CallSpec
    placement: tuple[str, str]
    usual_names: int = 0
    has_label_name: bool = False
    guessed: tuple[str, ...] = ()
    uses_labels: bool = False
    uses_time: bool = False
    label_table: int | None = None
    time_table: int | None = None
    is_given: bool = False

    @property
    def is_label_like(self) -> bool:
        """Whether the argument that gets the labels looks like one for labels: by its name, or by how it is read."""
        is_dictionary = any("." in entry.partition(":")[0] for entry in self.spec.arguments if ":" in entry)
        return self.has_label_name or self.is_given or is_dictionary or bool(self.label_table or self.spec.width)


@dataclass
class CallFinder:
    """Finds the calls that run `module` on points of `shape`. `classes` is 0 for data without labels.

    `conditions` has one row of each condition. With any, no labels are passed.
    """

    module: nn.Module
    shape: tuple[int, ...]
    classes: int
    conditions: Mapping[str, Tensor] = field(default_factory=dict)
    errors: list[tuple[CallSpec, str]] = field(default_factory=list)  # of the calls that failed, the likeliest first

    def find(self, given: CallSpec, placements: int | None = None) -> list[CallCandidate]:
        """Return the calls that run, the likeliest first: the forms of the `given` one, or else of the signature's.

        `placements` limits how many pairs of arguments are tried for the image and the time.
        """
        groups = [self._vary_given(given)] if given.arguments or given.function else self._vary_signature()
        candidates = [candidate for group in groups[:placements] for candidate in self._try_forms(group)]
        # A flow may ignore its time, so a call stays if the names of both arguments speak for it.
        return [
            candidate for candidate in candidates if candidate.uses_time or candidate.usual_names == 2
        ] or candidates

    def _vary_given(self, given: CallSpec) -> list[CallCandidate]:
        """Return the user's call, and then the same without labels, to check it against."""
        spec = (
            given
            if given.arguments
            else replace(given, arguments=("x", "t", ALL_CONDITIONS if self.conditions else "y"))
        )
        group = [CallCandidate(spec, ("x", "t"), is_given=True)]
        for filler in () if not spec.is_conditional else ("null",) if given.function else ("null", "zeros"):
            unlabelled = _substitute(spec, dict.fromkeys(FORMS["y"], filler))
            group.append(
                CallCandidate(unlabelled, ("x", "t"), guessed=("y",) if given.arguments else (), is_given=True)
            )
        return group

    def _vary_signature(self) -> list[list[CallCandidate]]:
        """Return a group of calls for each pair of arguments that could take the image and the time."""
        parameters = list_parameters(self.module)
        free = [p.name for p in parameters if p.name not in self.conditions]
        required = [p.name for p in parameters if p.default is p.empty and p.name in free]
        groups = []
        for x, t in permutations(free, 2):
            roles = {x: "x", t: "t"}
            usual = sum(_is_usual(name, role) for name, role in roles.items())
            if len(required) > 1 and not all(name in required or _is_usual(name, role) for name, role in roles.items()):
                continue
            others = sorted((name for name in free if name not in roles), key=lambda n: not _is_usual(n, "y"))
            group = []
            for y in [None] if self.conditions else [*others, None]:
                unfilled = tuple(name for name in required if name not in (x, t, y))
                for filler in (*_NOTHING, *_GUESSES) if unfilled else ("",):
                    values = roles | dict.fromkeys(unfilled, filler) | ({y: "y"} if y else {})
                    if spec := _arrange(parameters, values):
                        guessed = unfilled if filler in _GUESSES else ()
                        group.append(CallCandidate(spec, (x, t), usual, bool(y and _is_usual(y, "y")), guessed))
            groups.append(group)
        return sorted(filter(None, groups), key=lambda group: -group[0].usual_names)

    def _try_forms(self, group: list[CallCandidate]) -> list[CallCandidate]:
        """Return those of `group` that run, with the first forms of the image and the time in which any does."""
        has_function = group[0].spec.function is not None
        for x_form, t_form in [("x", "t")] if has_function else product(FORMS["x"], FORMS["t"]):
            running = []
            for candidate in group:
                spec = _substitute(candidate.spec, {"x": x_form, "t": t_form})
                running += self._try_label_forms(replace(candidate, spec=spec))
            if running:
                return running
        return []

    def _try_label_forms(self, candidate: CallCandidate) -> list[CallCandidate]:
        """Try a call with its labels as numbers, as one-hot rows and in a dictionary, and return the first to run."""
        spec = candidate.spec
        if found := self._try(candidate):
            return found
        if not spec.is_conditional or spec.function:
            return []
        failure, one_hot = self.errors[-1][1], _substitute(spec, {"y": "y_onehot"})
        for width in (self.classes, self.classes + 1) if self.classes else ():
            if found := self._try(replace(candidate, spec=replace(one_hot, width=width))):
                return found
            if self.errors[-1][1] == failure:
                break  # the form makes no difference, so neither will its width
        attempts = (self._try(replace(candidate, spec=form)) for form in self._iter_dictionary_forms(spec))
        return next(filter(None, attempts), [])

    def _iter_dictionary_forms(self, spec: CallSpec) -> Iterator[CallSpec]:
        """Pass a dictionary in place of the labels, and yield a call for each key that the module asks it for."""
        spy, (x, t) = _KeyRecorder(), self._draw_inputs(0.5)
        try:
            with torch.no_grad(), torch.random.fork_rng(devices=[]), watch_lookups():
                spec(self.module, x, t, spy)
        except Exception:
            pass  # it has said what it looks for
        parameters = list_parameters(self.module)
        values = name_arguments(spec, parameters)
        slot = next((name for name, value in values.items() if value == "y"), "")
        for key in spy.keys_read:
            if arranged := _arrange(parameters, values | {slot: f".{key}:y"}):
                yield arranged

    def _try(self, candidate: CallCandidate) -> list[CallCandidate]:
        """Run a call, and return it once for each part of its output, with what was seen. Return none if it fails."""
        spec = candidate.spec
        try:
            outputs, lookups = self._run(spec, 0.5, 0)
            relabelled, label_lookups = self._run(spec, 0.5, 1) if spec.is_conditional else (outputs, lookups)
            if (spec.output_index or 0) >= len(outputs):
                raise ValueError(f"its output has only {len(outputs)} parts of the image's shape")
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # a user's code can raise anything
            self.errors.append((spec, describe_user_error(error)))
            return []
        try:
            # 1 is another time also for a network that rounds it down.
            later, time_lookups = self._run(spec, 1.0, 0)
        except Exception:
            later, time_lookups = [output + 1 for output in outputs], lookups  # it failed because of the time
        seen = replace(
            candidate,
            guessed=() if self._is_zeros_inert(candidate, outputs, lookups) else candidate.guessed,
            label_table=lookups.find_changed_table(label_lookups),
            time_table=lookups.find_changed_table(time_lookups),
        )
        return [
            replace(
                seen,
                spec=spec.with_entry(f"output{index}") if index and spec.output_index is None else spec,
                uses_labels=not outputs[index].equal(relabelled[index]),
                uses_time=not outputs[index].equal(later[index]),
            )
            for index in (range(len(outputs)) if spec.output_index is None else [spec.output_index])
        ]

    def _is_zeros_inert(self, candidate: CallCandidate, outputs: list[Tensor], lookups: Lookups) -> bool:
        """Say whether `zeros` is no guess, because that argument is ignored, or indexes a table of one row."""
        spec = candidate.spec
        if (
            candidate.is_given
            or not candidate.guessed
            or spec.is_conditional
            or self.conditions
            or "zeros" not in map(value_of, spec.arguments)
        ):
            return False
        try:
            return all(map(torch.equal, self._run(_substitute(spec, {"zeros": "y"}), 0.5, 1)[0], outputs))
        except Exception:
            return any(size == 1 for size, _ in lookups.embeddings)

    @torch.no_grad()
    def _run(self, spec: CallSpec, time: float, label: int) -> tuple[list[Tensor], Lookups]:
        """Return the parts of the output on noise, and the lookups. The module's own randomness is fixed."""
        x, t = self._draw_inputs(time)
        with torch.random.fork_rng(devices=[x.device] if x.is_cuda else []), watch_lookups() as lookups:
            torch.default_generator.manual_seed(0)
            if x.is_cuda:
                torch.cuda.manual_seed(0)
            conditions = {name: row[[0] * _ROWS] for name, row in self.conditions.items()}
            labels = conditions or torch.full((_ROWS,), label, device=x.device)
            return spec.list_outputs(self.module, x, t, labels), lookups

    def _draw_inputs(self, time: float) -> tuple[Tensor, Tensor]:
        """Return a fixed batch of noise on the module's device, and `time` for each row."""
        x = torch.randn(_ROWS, *self.shape, generator=torch.Generator().manual_seed(0))
        x = x.to(next(self.module.parameters()).device)
        return x, x.new_full((_ROWS,), time)


def list_parameters(module: nn.Module, declared_only: bool = False) -> list[Parameter]:
    """Return the parameters of `module.forward`, with stand-ins for `*args` and `**kwargs` unless `declared_only`."""
    declared = inspect.signature(module.forward).parameters.values()
    kinds = set() if declared_only else {parameter.kind for parameter in declared}
    parameters = [p for p in declared if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if Parameter.VAR_POSITIONAL in kinds:
        parameters += [Parameter(f"_{i}", Parameter.POSITIONAL_ONLY, default=None) for i in range(len(parameters), 3)]
    if Parameter.VAR_KEYWORD in kinds and not any(_is_usual(p.name, "y") for p in parameters):
        parameters += [Parameter(n, Parameter.KEYWORD_ONLY, default=None) for n in ("y", "labels", "class_labels")]
    return parameters


def name_arguments(spec: CallSpec, parameters: Sequence[Parameter]) -> dict[str, str]:
    """Return the value that `spec` passes to each parameter, by the parameter's name."""
    positional = [entry for entry in spec.arguments if ":" not in entry and not entry.startswith("output")]
    values = {parameter.name: value for parameter, value in zip(parameters, positional, strict=False)}
    return values | {re.split(r"[.:]", entry)[0]: value_of(entry) for entry in spec.arguments if ":" in entry}


def _arrange(parameters: Sequence[Parameter], values: Mapping[str, str]) -> CallSpec | None:
    """Return the call that passes `values` by parameter name: by position up to the first gap, then by keyword.

    A value such as `.label:y` is an entry of a dictionary. Returns None if a needed keyword cannot be used.
    """
    entries, is_positional = [], True
    for parameter in parameters:
        value = values.get(parameter.name, "")
        is_positional &= value[:1] not in ("", ".") and parameter.kind is not parameter.KEYWORD_ONLY
        if value and not is_positional and parameter.kind is parameter.POSITIONAL_ONLY:
            return None
        if value:
            entries.append(value if is_positional else parameter.name + (value if value[0] == "." else f":{value}"))
    return CallSpec(tuple(entries))


def _substitute(spec: CallSpec, changes: Mapping[str, str]) -> CallSpec:
    """Return `spec` with each passed value that is a key of `changes` replaced."""
    entries = (entry.removesuffix(value := value_of(entry)) + changes.get(value, value) for entry in spec.arguments)
    return replace(spec, arguments=tuple(entries))


def _is_usual(name: str, role: str) -> bool:
    """Say whether `name` is one that networks often give their image (`x`), time (`t`) or labels (`y`)."""
    return bool(re.fullmatch(_USUAL_NAMES[role], name.lower()))


class _KeyRecorder(dict[str, Any]):
    """An empty dictionary that records the keys which it is asked for."""

    def __init__(self) -> None:
        super().__init__()
        self.keys_read: list[str] = []

    def __contains__(self, key: object) -> bool:
        if isinstance(key, str) and key.isidentifier() and key not in self.keys_read:
            self.keys_read.append(key)
        return False

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def __missing__(self, key: str) -> Any:
        self.get(key)
        raise KeyError(key)
