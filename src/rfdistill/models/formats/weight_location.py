"""Where in a checkpoint a module's weights are."""

import copy
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from rfdistill.errors import UserError, require

KeyPath = tuple[Any, ...]  # the keys and indices that lead to a tensor

_AVERAGE = re.compile(r"(?<![a-z])(ema|swa)(?![a-z])|shadow|averaged|emamodel|modelema", re.IGNORECASE)
_WRAPPERS = re.compile(r"(?<![^.])_orig_mod\.")  # torch.compile puts it in front of whatever it compiled


@dataclass(frozen=True)
class WeightLocation:
    """`routes` has one for each entry of the module's state dict. `others` are the places that were passed over."""

    name: str
    key_paths: dict[str, KeyPath]
    others: tuple[str, ...] = ()

    @property
    def is_ema(self) -> bool:
        return _is_average(self.name)

    def read(self, tree: Any) -> dict[str, Tensor]:
        return {key: _at(tree, route) for key, route in self.key_paths.items()}

    def with_weights(self, tree: Any, state: Mapping[str, Tensor]) -> Any:
        """A copy of `tree` with `state` in these places, in the number formats that they had."""
        # The containers alone, so that a tensor which two places share stays as it is in the other.
        tree = _containers(tree)
        for key, route in self.key_paths.items():
            old = _at(tree, route)
            new = state[key].detach().to("cpu", old.dtype, copy=True).contiguous()
            if new.float().equal(old.float()):  # float64 has more digits than we worked with
                continue
            _at(tree, route[:-1])[route[-1]] = nn.Parameter(new, False) if isinstance(old, nn.Parameter) else new
        return tree


def find_weights(tree: Any, module: nn.Module, wanted: str | None, file: str) -> WeightLocation:
    """The place named `wanted`, else the first EMA, else the only one. It fits the module exactly."""
    routes = {_WRAPPERS.sub("", ".".join(map(str, route))): route for route in _routes(tree, ())}
    require(routes, f"{file} holds no tensors: give a checkpoint with the network's state_dict.")
    state = module.state_dict()
    own = {_WRAPPERS.sub("", key): key for key in state}
    by_name = {
        prefix: {own[key]: routes[prefix + key] for key in own if prefix + key in routes}
        for prefix in _prefixes(routes, own)
    }

    def faults(prefix: str) -> list[str]:
        found = by_name[prefix]
        shapes = {key: list(_at(tree, route).shape) for key, route in found.items()}
        holder = next(iter(found.values()))[:-1]
        inside = (
            name[len(prefix) :] for name, route in routes.items() if name.startswith(prefix) and route[:-1] == holder
        )
        # A wrapper's copy of the network may lie beside it, under a prefix of its own.
        nested = tuple(other[len(prefix) :] for other in complete if other != prefix and other.startswith(prefix))
        return [
            *(
                f"{k} is {s} in the file and {list(state[k].shape)} in the network"
                for k, s in shapes.items()
                if s != list(state[k].shape)
            ),
            *(f"{key} is missing from the file" for key in state if key not in found),
            *(f"{key} is not in the network" for key in inside if key not in own and not key.startswith(nested)),
        ]

    complete = [prefix for prefix, found in by_name.items() if len(found) == len(state)]
    fitting = {prefix: by_name[prefix] for prefix in complete if not faults(prefix)}
    if not fitting:
        closest = (
            faults(next(iter(by_name)))
            if by_name
            else [f"it has {next(iter(routes))}, and the network {next(iter(own))}"]
        )
        more = f", and {len(closest) - 3} more" if len(closest) > 3 else ""
        raise UserError(
            f"The weights in {file} do not fit {type(module).__name__}: {'; '.join(closest[:3])}{more}. "
            "Give the teacher.network and teacher.args that it was trained with."
        )
    # An average often holds only what is trained. The rest is then the plain copy's.
    base = next((found for prefix, found in fitting.items() if not _is_average(prefix)), next(iter(fitting.values())))
    places = fitting | {
        prefix: base | found for prefix, found in _partial(tree, routes, by_name, module) if prefix not in fitting
    }
    return _chosen({_label(prefix): found for prefix, found in places.items()}, tree, routes, wanted, file)


def _chosen(
    places: dict[str, dict[str, KeyPath]], tree: Any, routes: dict[str, KeyPath], wanted: str | None, file: str
) -> WeightLocation:
    options = ", ".join(places)
    names = [name for name in places if _is_average(name)]
    if wanted is not None:
        wanted = _label(wanted.replace("/", ".").removesuffix(".") + ".")
        names = [name for name in places if name == wanted or name.startswith(wanted + ".")]
        require(names, f"teacher.weights={wanted} is no place in {file} that fits the network: use one of {options}.")
        names = [name for name in names if _is_average(name) == _is_average(wanted)] or names
    elif not names:
        names = list(places)
        taken = {route for found in places.values() for route in found.values()}
        stray = [
            name
            for name, route in routes.items()
            if _is_average(name) and route not in taken and _at(tree, route).ndim > 1
        ]
        require(
            not stray,
            f"{file} has an EMA that does not fit the network, as in {''.join(stray[:1])}: save it as a state dict, "
            f"or take the plain weights with teacher.weights={names[0]}.",
        )
    if not _is_average(names[0]):
        first = WeightLocation("", places[names[0]]).read(tree)
        same = all(first[key].equal(_at(tree, route)) for name in names for key, route in places[name].items())
        require(same, f"{file} has different weights that fit: set teacher.weights={' or '.join(names)}.")
    return WeightLocation(names[0], places[names[0]], tuple(name for name in places if name != names[0]))


def _partial(
    tree: Any, routes: dict[str, KeyPath], by_name: dict[str, dict[str, KeyPath]], module: nn.Module
) -> Iterator[tuple[str, dict[str, KeyPath]]]:
    """Averages of the parameters alone: by name, by name without its dots, or by position."""
    every = dict(module.named_parameters())
    trained = {key: weight for key, weight in every.items() if weight.requires_grad}
    # Weights that are tied stand in a state dict under each of their names.
    first = {weight: key for key, weight in every.items()}
    aliases = {key: first[weight] for key, weight in module.named_parameters(remove_duplicate=False)}
    dotless = {key.replace(".", ""): key for key in trained}
    found = list(by_name.items())
    found += [
        (p, {dotless[key]: routes[p + key] for key in dotless if p + key in routes}) for p in _prefixes(routes, dotless)
    ]
    for prefix in (name[:-1] for name in routes if name.endswith(".0")):
        for keys in (trained, every):
            names = [f"{prefix}{index}" for index in range(len(keys))]
            if all(name in routes for name in names) and f"{prefix}{len(keys)}" not in routes:
                found.append((prefix, {key: routes[name] for key, name in zip(keys, names, strict=True)}))
    for prefix, places in found:
        fits = all(_at(tree, places[key]).shape == every[key].shape for key in places if key in every)
        if fits and trained.keys() <= places.keys() and _is_average(prefix):
            yield prefix, places | {alias: places[key] for alias, key in aliases.items() if key in places}


def _prefixes(routes: Mapping[str, KeyPath], keys: Mapping[str, str]) -> list[str]:
    """All that some of `keys` stand behind: those with the most first, and else in the file's order."""
    counts: Counter[str] = Counter()
    for name in routes:
        cuts = [0, *(dot.end() for dot in re.finditer(r"\.", name))]
        counts.update(name[:cut] for cut in cuts if name[cut:] in keys)
    return [prefix for prefix, _ in counts.most_common()]


def _label(prefix: str) -> str:
    return prefix.removesuffix(".") or "root"


def _is_average(name: str) -> bool:
    return bool(_AVERAGE.search(name)) and "online" not in name


def _routes(node: Any, route: KeyPath) -> Iterator[KeyPath]:
    if isinstance(node, Tensor):
        yield from [route] if route else []
    elif isinstance(node, dict | list | tuple):
        for key, item in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _routes(item, (*route, key))


def _at(tree: Any, route: KeyPath) -> Any:
    for key in route:
        tree = tree[key]
    return tree


def _containers(node: Any) -> Any:
    if isinstance(node, dict):
        copied = copy.copy(node)  # with a state dict's _metadata
        copied.update({key: _containers(item) for key, item in node.items()})
        return copied
    holds_tensors = isinstance(node, list | tuple) and next(_routes(node, ()), None)
    return [_containers(item) for item in node] if holds_tensors else node
