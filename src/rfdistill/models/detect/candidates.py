"""Which calls of a user's module run on the data at all, and what to tell the user when none does."""

import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from torch import Tensor, nn

from rfdistill.data.images import format_shape
from rfdistill.errors import UserError, require
from rfdistill.models.call import ALL_CONDITIONS, CallSpec, value_of
from rfdistill.models.detect.signature import CallCandidate, CallFinder, list_parameters

USUAL_SIDES = (8, 16, 28, 32, 48, 64, 96, 128, 256)


def list_candidates(
    module: nn.Module, shape: tuple[int, ...], classes: int, given: CallSpec, conditions: Mapping[str, Tensor] = {}
) -> list[CallCandidate]:
    """Return the calls that run `module` on points of `shape`, or raise `UserError` with the advice that applies."""
    _check_condition_names(module, given, conditions)
    finder = CallFinder(module, shape, classes, conditions)
    candidates = finder.find(given)
    if any(not candidate.guessed for candidate in candidates) or (candidates and not given.arguments):
        return candidates
    name = type(module).__name__
    if not finder.errors:
        _refuse_wrapper(module, shape, classes, conditions)
        raise CallSpec(("x", "t")).give_up(f"{name}.forward has no place for both an image and a time.")

    def describe_failure(spec: CallSpec) -> str:
        """Say how `spec` failed on the images, or how the likeliest call did if `spec` was not tried."""
        spec, error = next((failed for failed in finder.errors if failed[0] == spec), finder.errors[0])
        how = "through teacher.call" if spec.function else f"as {spec}"
        forms = "".join(f", with {key} of {format_shape(row.shape[1:])}" for key, row in conditions.items())
        kind = "images" if len(shape) == 3 else "samples"
        return f"{name} does not run on {kind} of {format_shape(shape)}{forms} {how} ({error})"

    spec = finder.errors[0][0]
    failure = describe_failure(spec)
    if given.arguments and not given.function:
        others = [
            candidate
            for candidate in CallFinder(module, shape, classes, conditions).find(CallSpec())
            if not candidate.guessed
        ]
        require(not others, f"{failure}: leave teacher.call unset, and the call is measured.")
    if not given.function:
        _refuse_wrapper(module, shape, classes, conditions)
    for other in _list_other_shapes(shape):
        if running := CallFinder(module, other, classes, conditions).find(replace(given, width=None), placements=1):
            raise UserError(f"{describe_failure(running[0].spec)}, but {_advise_shape(shape, other)}.")
    required = [parameter.name for parameter in list_parameters(module) if parameter.default is parameter.empty]
    if spec.function:
        raise spec.give_up(f"{failure}.")
    missing = [name for name in required if name not in conditions][2:]
    raise spec.give_up(f"{failure}. Its forward needs {', '.join(required)}.", _advise_conditions(missing))


def _refuse_wrapper(module: nn.Module, shape: tuple[int, ...], classes: int, conditions: Mapping[str, Tensor]) -> None:
    """Raise `UserError` if `module`, which does not run, holds a network that does. It gives the call."""
    total = sum(weight.numel() for weight in module.parameters())
    for path, inner in module.named_modules():
        # The network has much of the weights, even beside its own average.
        if not path or 4 * sum(weight.numel() for weight in inner.parameters()) < total:
            continue
        if running := [
            call for call in CallFinder(inner, shape, classes, conditions).find(CallSpec()) if call.uses_time
        ]:
            spec = running[0].spec
            target = (
                f"module.{path}" if all(map(str.isidentifier, path.split("."))) else f"module.get_submodule({path!r})"
            )
            raise UserError(
                f"{type(module).__name__} is a wrapper, whose forward is no denoiser. The network is its {path}, a "
                f"{type(inner).__name__}. Name that class in teacher.network. Or save this function as call.py, and "
                "add teacher.call=call.py:call",
                listing=spec.render_function(target, conditions),
            )


def _advise_conditions(names: Sequence[str]) -> str:
    """Return a sentence that says how to give the arguments `names` as conditions, or none if there are none."""
    entries = ",".join(f"{name}:ARRAY" for name in names)
    return f"To give {' and '.join(names)} from the data, add data.conditions={{{entries}}}." if names else ""


def _check_condition_names(module: nn.Module, given: CallSpec, conditions: Mapping[str, Tensor]) -> None:
    """Raise `UserError` for a condition that `module` has no argument for, or one that the call names in vain."""
    for value in map(value_of, given.arguments):
        require(
            value[2:] in conditions if value.startswith("y.") else value != ALL_CONDITIONS or conditions,
            f"The teacher is called with {value.removeprefix('y.')}, and the data has no such condition: add it to "
            "data.conditions.",
        )
    declared = inspect.signature(module.forward).parameters
    if given.function or any(parameter.kind is parameter.VAR_KEYWORD for parameter in declared.values()):
        return
    for name in given.list_unplaced(conditions):
        require(
            name in declared,
            f"{type(module).__name__} would never receive the condition {name}, since its forward takes "
            f"{', '.join(declared)}: give it one of those names in data.conditions, or place it in teacher.call, as "
            f"in [x,t,{name}].",
        )


def choose_by_names(candidates: list[CallCandidate]) -> CallSpec:
    """Return the likeliest call without measuring any risk, or raise `UserError` if two are as likely, or none is."""

    def is_usable(candidate: CallCandidate) -> bool:
        """Say whether a call guesses nothing, and passes labels only where they are plainly used."""
        if candidate.spec.is_conditional:  # an untrained network may give one output for all labels, yet look them up
            return candidate.is_label_like and (candidate.uses_labels or (candidate.label_table or 1) > 1)
        return not candidate.guessed

    usable = [candidate for candidate in candidates if is_usable(candidate)]
    if not usable:
        guess = next((candidate for candidate in candidates if candidate.guessed), None)
        raise refuse_guess(guess) if guess else candidates[0].spec.give_up("The labels change nothing in the output.")
    first = usable[0]
    for other in usable:
        require(
            other.placement == first.placement or other.usual_names < first.usual_names,
            f"The network runs in two ways: set teacher.call={first.spec} or teacher.call={other.spec}.",
        )
    return first.spec


def refuse_guess(guess: CallCandidate) -> UserError:
    """Return the error for a call that runs only with a value which the user has not given."""
    if guess.is_given:
        return UserError(f"The labels that teacher.call passes do not help the teacher: set teacher.call={guess.spec}")
    return guess.spec.give_up(
        f"Cannot tell what to pass for {' and '.join(guess.guessed)}: real labels do not lower the risk there.",
        alternative=f"Of the values tried, teacher.call={guess.spec} fits best: set that if it is right. "
        + _advise_conditions(guess.guessed),
    )


def _list_other_shapes(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Return the usual shapes that a network may have been trained on instead of `shape`, the nearest first."""
    if len(shape) != 3 or shape[0] not in (1, 3):
        return []  # these are latents already, or no images
    channels, height, width = shape
    sides = sorted(USUAL_SIDES, key=lambda side: abs(math.log(side / height)))
    sizes = [(height, width), *((side, side) for side in sides)]
    images = list(dict.fromkeys((other, *size) for size in sizes for other in (channels, 3, 1, 4)))[1:]
    return [*images, (height, width)] if channels == 1 else [*images]


def _advise_shape(shape: tuple[int, ...], other: tuple[int, ...]) -> str:
    """Return a sentence that says how to give a network points of the `other` shape, on which it runs."""
    if len(other) == 2:
        return f"it runs on {format_shape(other)}: if the samples are no images, set data.kind=values"
    if other[0] == 4:
        return "it runs on 4 channels, as a model of latents does: give its autoencoder in teacher.vae"
    changes = [f"data.channels={other[0]}"] if other[0] != shape[0] else []
    changes += [f"data.image_size={other[1]}"] if other[1:] != shape[1:] else []
    return f"it runs on {' × '.join(map(str, other))}: if it was trained on those, set {' '.join(changes)}"
