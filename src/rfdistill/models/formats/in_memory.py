"""A module of the user's own class, which its owner keeps in memory."""

import copy
import inspect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from rfdistill.models.adapter import ModelAdapter
from rfdistill.models.convention import Convention
from rfdistill.models.detect import call
from rfdistill.models.detect.call import CallSpec
from rfdistill.models.formats import pipelines
from rfdistill.models.formats.diffusers_folder import DiffusersAdapter
from rfdistill.models.network import Network
from rfdistill.storage import atomic

WEIGHTS = "weights.pt"


@dataclass(frozen=True, eq=False)
class ModuleAdapter(ModelAdapter):
    """`template` is such a module. Until the form is `fitted`, `way` is only what the user said, if anything."""

    template: nn.Module
    call_spec: CallSpec

    @property
    def is_conditional(self) -> bool:
        return self.call_spec.is_conditional

    @property
    def architecture(self) -> dict[str, Any]:
        return {
            "class": type(self.template).__name__,
            "call": list(self.call_spec.arguments),
            "onehot": self.call_spec.width,
        }

    def manifest_fields(self) -> dict[str, Any]:
        return {**self.architecture, "file": WEIGHTS}

    def bind_input(self, module: nn.Module, shape: tuple[int, ...], classes: int) -> ModelAdapter:
        way = call.detect_call(module, shape, self.call_spec.width or classes, self.call_spec.arguments)
        return replace(self, call_spec=way)

    def count_labels(self, module: nn.Module, shape: tuple[int, ...]) -> int | None:
        return call.count_labels(self.call_spec, module, shape)

    def call(self, module: nn.Module, x: Tensor, time: Tensor, labels: Tensor | None) -> Tensor:
        return self.call_spec(module, x, time, labels)

    def build(self) -> nn.Module:
        """Without its constructor: by each layer's own rule where it has one, else at the scale of the old weights."""
        module = copy.deepcopy(self.template).cpu()
        for layer in module.modules():
            if reset := getattr(layer, "reset_parameters", None):
                reset()
            else:
                for weight in (weight for weight in layer.parameters(recurse=False) if weight.requires_grad):
                    if weight.ndim > 1:
                        nn.init.normal_(weight, std=float(weight.detach().square().mean().sqrt()))
        return module

    def save(self, module: nn.Module, folder: Path) -> None:
        atomic.write_tensors(folder / WEIGHTS, {name: value.cpu() for name, value in module.state_dict().items()})

    def load(self, folder: Path) -> nn.Module:
        module = copy.deepcopy(self.template)
        module.load_state_dict(torch.load(folder / WEIGHTS, map_location="cpu", weights_only=True))
        return module

    def export(self, module: nn.Module, folder: Path) -> tuple[str, dict[str, Any]]:
        self.save(module, folder)
        return ".", self.manifest_fields()


def as_network(module: nn.Module) -> Network:
    """`module(x, t, labels)` is the velocity already, and runs at the caller's precision."""
    if isinstance(module, Network):
        return module
    arguments = ("x", "t") if len(inspect.signature(module.forward).parameters) == 2 else ("x", "t", "y")
    return Network(
        module, ModuleAdapter(module, CallSpec(arguments)), Convention(time_scale=1, null_class="none"), None
    )


def copy_as_network(module: nn.Module, call: Sequence[str] | None) -> Network:
    """A frozen float32 copy of a caller's module, whose convention is yet to be measured."""
    own = copy.deepcopy(module).float()
    if not any(weight.requires_grad for weight in own.parameters()):  # an EMA copy, frozen as a whole
        own.requires_grad_(True)
    known = type(own).__name__ in pipelines.NETWORKS and type(own).__module__.startswith("diffusers.") and not call
    form = DiffusersAdapter.from_model(own) if known else ModuleAdapter(copy.deepcopy(own), CallSpec(tuple(call or ())))
    return Network(own, form, Convention()).freeze()
