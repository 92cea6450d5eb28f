"""Training a low-rank adapter (LoRA, arXiv 2106.09685) in place of a network's weights, through peft.

An adapted module shares its base weights with the network that it came from, so there is one copy of them.
"""

from collections import Counter
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file, save
from torch import nn

from rfdistill.errors import require
from rfdistill.flow import keys
from rfdistill.models.copying import copy_module
from rfdistill.models.network import Network
from rfdistill.storage import atomic
from rfdistill.storage.formats import read_json

WEIGHTS, _CONFIG = "adapter_model.safetensors", "adapter_config.json"
_PEFT_PREFIX = "base_model.model."  # what `PeftModel` calls the module that it wraps


@dataclass(frozen=True)
class _Kept:
    """Keeps a base module alive for as long as an adapted one is, so that whoever loads it again finds that copy."""

    module: nn.Module

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Kept":
        return self


def add_requested_adapter(network: Network, rank: int | None, key: str) -> Network:
    """Return `network` with an adapter of the `rank` that the setting `key` asks for, if any.

    Raises `UserError` unless peft is there and `network` has layers that it can adapt.
    """
    if rank is None:
        return network
    require(find_spec("peft"), f"{key} needs the package peft: install it with pip install peft.")
    require(
        _list_targets(network.module),
        f"{key} adapts torch's Linear, Conv1d and Conv2d, and {type(network.module).__name__} has none: unset it.",
    )
    return add_adapter(network, rank)


def add_adapter(network: Network, rank: int | None, key: keys.Key = ()) -> Network:
    """Return `network` with a new adapter, which changes nothing yet. Without a `rank`, or if it has one, return it."""
    if rank is None or network.lora_rank:
        return network
    from peft import LoraConfig, inject_adapter_in_model

    base = network.module
    module = copy_module(base, shared=list(base.parameters()))
    config = LoraConfig(r=rank, lora_alpha=rank, target_modules=_list_targets(base))
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(keys.seed_from_key((*key, "lora")))
        inject_adapter_in_model(config, module)
    vars(module)["_base"] = _Kept(base)
    shared = set(base.parameters())
    return network.with_lora(module, rank, {name for name, weight in module.named_parameters() if weight in shared})


def save_adapter(network: Network, folder: Path) -> None:
    """Write the adapter of `network` into `folder`, as `peft.PeftModel.from_pretrained` reads it."""
    from peft import get_peft_model_state_dict

    module: Any = network.module
    state = get_peft_model_state_dict(module, save_embedding_layers=False)
    tensors = {_PEFT_PREFIX + name: value.detach().cpu().contiguous() for name, value in state.items()}
    atomic.write_bytes(folder / WEIGHTS, save(tensors))
    targets = [name for name, layer in module.named_modules() if hasattr(layer, "base_layer")]
    rank = network.lora_rank
    atomic.write_json(folder / _CONFIG, {"peft_type": "LORA", "r": rank, "lora_alpha": rank, "target_modules": targets})


def save_pipeline_adapter(folder: Path, component: str) -> None:
    """Add to what `save_adapter` wrote into `folder` the file that a pipeline's `load_lora_weights` reads.

    That applies only keys which begin with the name of a `component`, and passes over others with a mere log line.
    """
    tensors = {name.replace(_PEFT_PREFIX, f"{component}.", 1): t for name, t in load_file(folder / WEIGHTS).items()}
    atomic.write_bytes(folder / "pytorch_lora_weights.safetensors", save(tensors))


def load_adapter(base: Network, folder: Path) -> Network:
    """Return `base` with the adapter that `save_adapter` wrote into `folder`."""
    from peft import set_peft_model_state_dict

    network = add_adapter(base, read_json(folder / _CONFIG)["r"])
    state = {name.removeprefix(_PEFT_PREFIX): value for name, value in load_file(folder / WEIGHTS).items()}
    set_peft_model_state_dict(network.module, state)
    return network


@torch.no_grad()
def merge_adapter(network: Network) -> Network:
    """Return a plain network with weights of its own, into which the adapter is merged. A plain one passes through."""
    if not network.lora_rank:
        return network
    module: Any = copy_module(network.module)
    for name, layer in list(module.named_modules()):
        if hasattr(layer, "base_layer"):
            layer.merge()
            parent, _, child = name.rpartition(".")
            setattr(module.get_submodule(parent), child, layer.base_layer)
    del module.peft_config, module._base
    return network.with_lora(module, None, set())


def _list_targets(module: nn.Module) -> list[str]:
    """Return the names of the plain linear layers and convolutions in `module` whose weight is theirs alone."""
    owners = Counter(weight for _, weight in module.named_parameters(remove_duplicate=False))
    return [
        name
        for name, layer in module.named_modules()
        if name
        and type(layer) in (nn.Linear, nn.Conv1d, nn.Conv2d)
        and getattr(layer, "groups", 1) == 1
        and getattr(layer, "padding_mode", "zeros") == "zeros"
        and owners[layer.weight] == 1
    ]
