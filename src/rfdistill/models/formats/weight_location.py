"""The search for a module's weights in a checkpoint, which may hold several copies, such as `model` and `ema`."""

import copy
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from rfdistill.errors import UserError, require
from rfdistill.models.formats.foreign_lora import refuse_lora_keys

KeyPath = tuple[Any, ...]  # the keys and indices that lead to a tensor

_EMA_NAME = re.compile(r"(?<![a-z])(ema|swa)(?![a-z])|shadow|averaged|emamodel|modelema", re.IGNORECASE)
_COMPILE_PREFIX = re.compile(r"(?<![^.])_orig_mod\.")  # torch.compile puts it in front of whatever it compiled


@dataclass(frozen=True)
class WeightLocation:
    """Where one full set of a module's weights lies in a checkpoint's nested containers.

    `name` is the dotted prefix of their keys, as `teacher.weights` takes it, or "root" for none. `key_paths` leads from
    each key of the module's state dict to its tensor. `others` names the other locations that fit the module too.
    """

    name: str
    key_paths: dict[str, KeyPath]
    others: tuple[str, ...] = ()

    @property
    def is_ema(self) -> bool:
        """Whether the location's name marks it as an average of the weights, such as an EMA."""
        return is_ema_name(self.name)

    def read(self, tree: Any) -> dict[str, Tensor]:
        """Return the module's state dict, gathered from the checkpoint `tree`."""
        return {key: _get_at(tree, path) for key, path in self.key_paths.items()}

    def with_weights(self, tree: Any, state: Mapping[str, Tensor]) -> Any:
        """Return a copy of the checkpoint `tree` with the state dict `state` at this location, in the old dtypes."""
        # Tensors are replaced and not overwritten, so that another location that shares one keeps its old value.
        tree = _copy_containers(tree)
        for key, path in self.key_paths.items():
            old = _get_at(tree, path)
            new = state[key].detach().to("cpu", old.dtype, copy=True).contiguous()
            if new.float().equal(old.float()):  # unchanged: keep a float64 original's extra digits
                continue
            container = _get_at(tree, path[:-1])
            container[path[-1]] = nn.Parameter(new, requires_grad=False) if isinstance(old, nn.Parameter) else new
        return tree


def find_weights(tree: Any, module: nn.Module, requested: str | None, filename: str) -> WeightLocation:
    """Return the location in the checkpoint `tree` whose keys and shapes fit `module` exactly.

    Of several, it takes the one `requested`, else the first EMA. Raises `UserError` if none fits, or if different
    weights fit equally well. `filename` is for those messages.
    """
    tensor_paths = {
        _COMPILE_PREFIX.sub("", ".".join(map(str, path))): path
        for path, leaf in iter_leaves(tree)
        if path and isinstance(leaf, Tensor)
    }
    require(tensor_paths, f"{filename} holds no tensors: give a checkpoint with the network's state_dict.")
    state = module.state_dict()
    module_keys = {_COMPILE_PREFIX.sub("", key): key for key in state}
    tensor_paths = _rename_as_module_does(tree, tensor_paths, module, module_keys)
    ties = _find_ties(module)
    by_prefix = {}
    for prefix in _find_prefixes(tensor_paths, module_keys):
        paths = {module_keys[key]: tensor_paths[prefix + key] for key in module_keys if prefix + key in tensor_paths}
        by_prefix[prefix] = _add_tied_keys(paths, ties)

    def list_mismatches(prefix: str) -> list[str]:
        """Describe each wrong shape, missing key and unexpected key among the checkpoint's tensors under `prefix`."""
        paths = by_prefix[prefix]
        shapes = {key: list(_get_at(tree, path).shape) for key, path in paths.items()}
        container = next(iter(paths.values()))[:-1]
        sibling_keys = (
            name[len(prefix) :]
            for name, path in tensor_paths.items()
            if name.startswith(prefix) and path[:-1] == container
        )
        # A wrapper's copy of the network may lie beside it, under a prefix of its own.
        nested = tuple(other[len(prefix) :] for other in complete if other != prefix and other.startswith(prefix))
        wrong_shapes = [
            f"{key} is {shape} in the file and {list(state[key].shape)} in the network"
            for key, shape in shapes.items()
            if shape != list(state[key].shape)
        ]
        missing = [f"{key} is missing from the file" for key in state if key not in paths]
        unexpected = [
            f"{key} is not in the network"
            for key in sibling_keys
            if key not in module_keys and not key.startswith(nested)
        ]
        return wrong_shapes + missing + unexpected

    complete = [prefix for prefix, paths in by_prefix.items() if len(paths) == len(state)]
    fitting = {prefix: by_prefix[prefix] for prefix in complete if not list_mismatches(prefix)}
    if not (fitting and requested):
        refuse_lora_keys(tensor_paths, filename, module_keys)
    if not fitting:
        if by_prefix:
            closest_prefix = next(iter(by_prefix))
            mismatches = list_mismatches(closest_prefix)
        else:
            mismatches = [f"it has {next(iter(tensor_paths))}, and the network {next(iter(module_keys))}"]
        more = f", and {len(mismatches) - 3} more" if len(mismatches) > 3 else ""
        raise UserError(
            f"The weights in {filename} do not fit {type(module).__name__}: {'; '.join(mismatches[:3])}{more}. "
            "Give the teacher.network and teacher.args that it was trained with."
        )
    # An EMA often holds only the trainable parameters. The rest then comes from the copy that is no EMA.
    non_ema = [paths for prefix, paths in fitting.items() if not is_ema_name(prefix)]
    base = non_ema[0] if non_ema else next(iter(fitting.values()))
    partial_emas = {
        prefix: base | _add_tied_keys(paths, ties)
        for prefix, paths in _iter_partial_emas(tree, tensor_paths, by_prefix, module)
        if prefix not in fitting
    }
    candidates = {_to_location_name(prefix): paths for prefix, paths in (fitting | partial_emas).items()}
    return _select_location(candidates, tree, tensor_paths, requested, filename)


def _select_location(
    candidates: dict[str, dict[str, KeyPath]],
    tree: Any,
    tensor_paths: dict[str, KeyPath],
    requested: str | None,
    filename: str,
) -> WeightLocation:
    """Choose among the locations that fit: the one `requested`, else the first EMA, else the plain weights.

    Raises `UserError` if the choice is ambiguous, or if it would silently pass over an EMA that does not fit.
    """
    options = ", ".join(candidates)
    names = [name for name in candidates if is_ema_name(name)]
    if requested is not None:
        requested = _to_location_name(requested.replace("/", ".").removesuffix(".") + ".")
        names = [name for name in candidates if name == requested or name.startswith(requested + ".")]
        require(
            names, f"teacher.weights={requested} is no place in {filename} that fits the network: use one of {options}."
        )
        names = [name for name in names if is_ema_name(name) == is_ema_name(requested)] or names
    elif not names:
        names = list(candidates)
        used_paths = {path for paths in candidates.values() for path in paths.values()}
        unmatched_ema = [
            name
            for name, path in tensor_paths.items()
            if is_ema_name(name) and path not in used_paths and _get_at(tree, path).ndim > 1
        ]
        require(
            not unmatched_ema,
            f"{filename} has an EMA that does not fit the network, as in {''.join(unmatched_ema[:1])}: "
            f"save it as a state dict, or take the plain weights with teacher.weights={names[0]}.",
        )
    if not is_ema_name(names[0]):
        first = WeightLocation("", candidates[names[0]]).read(tree)
        all_equal = all(
            first[key].equal(_get_at(tree, path)) for name in names for key, path in candidates[name].items()
        )
        require(all_equal, f"{filename} has different weights that fit: set teacher.weights={' or '.join(names)}.")
    others = tuple(name for name in candidates if name != names[0])
    return WeightLocation(names[0], candidates[names[0]], others)


def _iter_partial_emas(
    tree: Any, tensor_paths: dict[str, KeyPath], by_prefix: dict[str, dict[str, KeyPath]], module: nn.Module
) -> Iterator[tuple[str, dict[str, KeyPath]]]:
    """Yield the prefix and key paths of each EMA in the checkpoint that covers the module's trainable parameters.

    Such an EMA may lack buffers and frozen weights. It may store its tensors by name, by name without the dots, or by
    position in a list.
    """
    parameters = dict(module.named_parameters())
    trainable = {key: weight for key, weight in parameters.items() if weight.requires_grad}
    dotless = {key.replace(".", ""): key for key in trainable}
    candidates = list(by_prefix.items())
    for prefix in _find_prefixes(tensor_paths, dotless, separator=""):  # the dot after the prefix is gone too
        paths = {dotless[key]: tensor_paths[prefix + key] for key in dotless if prefix + key in tensor_paths}
        candidates.append((prefix, paths))
    for prefix in (name[:-1] for name in tensor_paths if name.endswith(".0")):
        for keys in (trainable, parameters):
            names = [f"{prefix}{index}" for index in range(len(keys))]
            if all(name in tensor_paths for name in names) and f"{prefix}{len(keys)}" not in tensor_paths:
                candidates.append((prefix, {key: tensor_paths[name] for key, name in zip(keys, names, strict=True)}))
    for prefix, paths in candidates:
        fits = all(_get_at(tree, paths[key]).shape == parameters[key].shape for key in paths if key in parameters)
        if fits and trainable.keys() <= paths.keys() and is_ema_name(prefix):
            yield prefix, paths


def _find_ties(module: nn.Module) -> list[list[str]]:
    """Return each group of state dict keys that name one and the same parameter or buffer."""
    state = module.state_dict()
    groups: dict[int, list[str]] = {}
    for key, tensor in (
        *module.named_parameters(remove_duplicate=False),
        *module.named_buffers(remove_duplicate=False),
    ):
        if key in state:
            groups.setdefault(id(tensor), []).append(key)
    return [keys for keys in groups.values() if len(keys) > 1]


def _add_tied_keys(paths: dict[str, KeyPath], ties: list[list[str]]) -> dict[str, KeyPath]:
    """Return `paths` with every key of a tied tensor, which a file may hold under only one of them."""
    paths = dict(paths)
    for keys in ties:
        if saved := [key for key in keys if key in paths]:
            paths |= {key: paths[saved[0]] for key in keys if key not in saved}
    return paths


def _rename_as_module_does(
    tree: Any, tensor_paths: dict[str, KeyPath], module: nn.Module, module_keys: Mapping[str, str]
) -> dict[str, KeyPath]:
    """Return `tensor_paths` under the names that the module's `load_state_dict` hooks give to keys of an older form.

    Weight normalization, for one, turns `weight_g` into `parametrizations.weight.original0`. A hook that computes new
    tensors is not followed, since an export could not undo it.
    """
    hooks = [
        (_COMPILE_PREFIX.sub("", f"{name}." if name else ""), hook)
        for name, layer in module.named_modules(remove_duplicate=False)
        for hook in layer._load_state_dict_pre_hooks.values()
    ]
    if not hooks:
        return tensor_paths
    # Each is a new object, so that it can be recognized under another name, and has no data for a hook to change.
    before = {name: _get_at(tree, path).to("meta", copy=True) for name, path in tensor_paths.items()}
    after = dict(before)
    for prefix in dict.fromkeys([*_find_prefixes(tensor_paths, module_keys), ""]):
        if any(prefix + key not in after for key in module_keys):
            for name, hook in hooks:
                with suppress(Exception):  # the keys under this prefix may not be the module's at all
                    hook(after, prefix + name, {}, False, [], [], [])
    new_names = {id(tensor): name for name, tensor in after.items() if name not in before}
    return {
        name if name in after else new_names.get(id(before[name]), name): path for name, path in tensor_paths.items()
    }


def _find_prefixes(tensor_paths: Mapping[str, KeyPath], keys: Mapping[str, str], separator: str = ".") -> list[str]:
    """Return each prefix under which the checkpoint holds some of `keys`, those with the most keys first.

    A prefix is empty, or ends in `separator`. Ties keep the file's order.
    """
    counts: Counter[str] = Counter()
    for name in tensor_paths:
        cuts = (cut for cut in range(len(name)) if not cut or name.endswith(separator, 0, cut))
        counts.update(name[:cut] for cut in cuts if name[cut:] in keys)
    return [prefix for prefix, _ in counts.most_common()]


def _to_location_name(prefix: str) -> str:
    """Return a key prefix as users write it: without its final dot, or "root" if it is empty."""
    return prefix.removesuffix(".") or "root"


def is_ema_name(name: str) -> bool:
    """Return whether a checkpoint key names averaged weights (EMA or SWA), and not the online copy beside them."""
    return bool(_EMA_NAME.search(name)) and "online" not in name


def iter_leaves(node: Any, path: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    """Yield each item in the nested dicts, lists and tuples `node`, after the keys and indices that lead to it."""
    if isinstance(node, dict) or type(node) in (list, tuple):
        for key, item in node.items() if isinstance(node, dict) else enumerate(node):
            yield from iter_leaves(item, (*path, key))
    else:
        yield path, node


def _get_at(tree: Any, path: KeyPath) -> Any:
    """Return `tree[path[0]][path[1]]...`, the item that `path` leads to in nested containers."""
    for key in path:
        tree = tree[key]
    return tree


def _copy_containers(node: Any) -> Any:
    """Copy nested dicts, and the sequences that hold tensors (as lists), while sharing the tensors themselves."""
    if isinstance(node, dict):
        copied = copy.copy(node)  # with a state dict's _metadata
        copied.update({key: _copy_containers(item) for key, item in node.items()})
        return copied
    holds_tensors = any(path and isinstance(leaf, Tensor) for path, leaf in iter_leaves(node))
    return [_copy_containers(item) for item in node] if holds_tensors else node
