"""The adapter for any `nn.Module` that the user passes in from Python, and functions that wrap one as a `Network`."""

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
    """Builds, calls and saves a module of the user's class by copying an instance of it, `template`.

    `call_spec` says how its `forward` takes x, t and labels. Before `bind_input`, it holds only what the user set, if
    anything.
    """

    template: nn.Module
    call_spec: CallSpec

    @property
    def is_conditional(self) -> bool:
        return self.call_spec.is_conditional

    @property
    def architecture(self) -> dict[str, Any]:
        """The class name and the call arguments, as JSON."""
        return {
            "class": type(self.template).__name__,
            "call": list(self.call_spec.arguments),
            "onehot": self.call_spec.width,
        }

    def manifest_fields(self) -> dict[str, Any]:
        """Return the manifest's entries for this module: its architecture, and the name of its weights file."""
        return {**self.architecture, "file": WEIGHTS}

    def bind_input(self, module: nn.Module, shape: tuple[int, ...], classes: int) -> ModelAdapter:
        """Return a copy whose `call_spec` is detected, or checked, by running `module` on inputs of `shape`."""
        call_spec = call.detect_call(module, shape, self.call_spec.width or classes, self.call_spec.arguments)
        return replace(self, call_spec=call_spec)

    def count_labels(self, module: nn.Module, shape: tuple[int, ...]) -> int | None:
        """Return how many class labels `module` accepts, or None if that cannot be told."""
        return call.count_labels(self.call_spec, module, shape)

    def call(self, module: nn.Module, x: Tensor, time: Tensor, labels: Tensor | None) -> Tensor:
        """Run `module` at its own timesteps and labels, passed as `call_spec` says, and return its raw output."""
        return self.call_spec(module, x, time, labels)

    def build(self) -> nn.Module:
        """Return a copy of the template with new random weights, since its constructor's arguments are unknown.

        A layer with `reset_parameters` resets itself. In any other, each trainable weight of two or more dimensions is
        drawn from a normal distribution at the scale of its old values.
        """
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
        """Write the state dict of `module` to `weights.pt` in `folder`."""
        atomic.write_tensors(folder / WEIGHTS, {name: value.cpu() for name, value in module.state_dict().items()})

    def load(self, folder: Path) -> nn.Module:
        """Return a copy of the template with the weights that `save` wrote to `folder`."""
        module = copy.deepcopy(self.template)
        module.load_state_dict(torch.load(folder / WEIGHTS, map_location="cpu", weights_only=True))
        return module

    def export(self, module: nn.Module, folder: Path) -> tuple[str, dict[str, Any]]:
        """Write the state dict to `folder`, and return the network's subfolder (".") and its manifest fields."""
        self.save(module, folder)
        return ".", self.manifest_fields()


def as_network(module: nn.Module) -> Network:
    """Wrap a module that already returns the velocity as a `Network`, without copying it.

    It is called as `module(x, t, labels)` or `module(x, t)`, under the caller's autocast. A `Network` passes through.
    """
    if isinstance(module, Network):
        return module
    arguments = ("x", "t") if len(inspect.signature(module.forward).parameters) == 2 else ("x", "t", "y")
    adapter = ModuleAdapter(module, CallSpec(arguments))
    return Network(module, adapter, Convention(time_scale=1, null_class="none"), None)


def copy_as_network(module: nn.Module, call: Sequence[str] | None) -> Network:
    """Return a frozen float32 copy of `module` as a `Network`, whose convention is yet to be detected.

    `call` lists the arguments of its `forward`, as in `teacher.call`, or is None to have them detected later.
    """
    copied = copy.deepcopy(module).float()
    if not any(weight.requires_grad for weight in copied.parameters()):  # an EMA copy, frozen as a whole
        copied.requires_grad_(True)
    is_diffusers = type(copied).__name__ in pipelines.NETWORK_CLASSES and type(copied).__module__.startswith(
        "diffusers."
    )
    adapter: ModelAdapter
    if is_diffusers and not call:
        adapter = DiffusersAdapter.from_model(copied)
    else:
        adapter = ModuleAdapter(copy.deepcopy(copied), CallSpec(tuple(call or ())))
    return Network(copied, adapter, Convention()).freeze()
