"""The adapter for any `nn.Module` that the user passes in from Python, and functions that wrap one as a `Network`."""

import inspect
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from rfdistill.errors import UserError
from rfdistill.models.adapter import ModelAdapter
from rfdistill.models.call import CallSpec
from rfdistill.models.conditioning import ModelCondition
from rfdistill.models.convention import Convention
from rfdistill.models.copying import copy_module
from rfdistill.models.detect.candidates import choose_by_names, list_candidates
from rfdistill.models.detect.signature import CallFinder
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
        """The class name and the call, as JSON."""
        return {"class": type(self.template).__name__, **self.call_spec.to_record()}

    def manifest_fields(self) -> dict[str, Any]:
        """Return the manifest's entries for this module: its architecture, and the name of its weights file."""
        return {**self.architecture, "file": WEIGHTS}

    def with_recorded_call(self, manifest: Mapping[str, Any]) -> ModelAdapter:
        """Return a copy with the arguments that `manifest` records. A function of the user's stays as it is."""
        arguments, width = tuple(manifest.get("call", ())), manifest.get("onehot")
        return replace(self, call_spec=replace(self.call_spec, arguments=arguments, width=width))

    def allows_call(self, manifest: Mapping[str, Any]) -> bool:
        """Say whether the user has set no call, or the recorded one apart from the forms of its arguments."""
        given = self.call_spec.arguments
        return not given or _strip_forms(given) == _strip_forms(manifest.get("call", ()))

    def give_up(self, message: str) -> UserError:
        """Return an error with `message`, which offers the present call as a function to edit."""
        return self.call_spec.give_up(message)

    def bind_input(
        self, module: nn.Module, shape: tuple[int, ...], classes: int, conditions: Mapping[str, Tensor] = {}
    ) -> ModelAdapter:
        """Return a copy with the likeliest call that runs `module` on inputs of `shape`. No risk is measured."""
        candidates = list_candidates(module, shape, self.call_spec.width or classes, self.call_spec, conditions)
        return replace(self, call_spec=choose_by_names(candidates))

    def count_labels(self, module: nn.Module, shape: tuple[int, ...]) -> int | None:
        """Return the size of the embedding that `module` looks its labels up in, or None if it has none."""
        return CallFinder(module, shape, classes=0).find(self.call_spec)[0].label_table

    def call(self, module: nn.Module, x: Tensor, time: Tensor, labels: ModelCondition) -> Tensor:
        """Run `module` at its own timesteps and labels, passed as `call_spec` says, and return its raw output."""
        return self.call_spec(module, x, time, labels)

    @torch.no_grad()
    def render_call(self, module: nn.Module, x: Tensor, time: Tensor, labels: ModelCondition) -> list[str]:
        """Return `call` as the lines of a function. `module` is run once, to find where its prediction is."""
        return self.call_spec.render(module, x, time, labels)

    def build(self) -> nn.Module:
        """Return a copy of the template with new random weights, since its constructor's arguments are unknown.

        A layer with `reset_parameters` resets itself. In any other, each trainable weight of two or more dimensions is
        drawn from a normal distribution at the scale of its old values.
        """
        module = copy_module(self.template).cpu()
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
        module = copy_module(self.template)
        module.load_state_dict(torch.load(folder / WEIGHTS, map_location="cpu", weights_only=True))
        return module

    def export(self, module: nn.Module, folder: Path) -> tuple[str, dict[str, Any]]:
        """Write the state dict to `folder`, and return the network's subfolder (".") and its manifest fields."""
        self.save(module, folder)
        return ".", self.manifest_fields()


def as_network(module: nn.Module) -> Network:
    """Wrap a module that already returns the velocity as a `Network`, without copying it.

    It is called as `module(x, t, labels)` or `module(x, t)`, with a dictionary of conditions by keyword, under the
    caller's autocast. A `Network` passes through.
    """
    if isinstance(module, Network):
        return module
    arguments = ("x", "t") if len(inspect.signature(module.forward).parameters) == 2 else ("x", "t", "y")
    adapter = ModuleAdapter(module, CallSpec(arguments))
    return Network(module, adapter, Convention(time_scale=1, null_class="none"), None)


def copy_as_network(module: nn.Module, call: Any) -> Network:
    """Return a frozen float32 copy of `module` as a `Network`, whose convention is yet to be detected.

    `call` is as `teacher.call`, or a function, or None to have them detected later.
    """
    copied = copy_module(module).float()
    if not any(weight.requires_grad for weight in copied.parameters()):  # an EMA copy, frozen as a whole
        copied.requires_grad_(True)
    is_diffusers = type(copied).__name__ in pipelines.NETWORK_CLASSES and type(copied).__module__.startswith(
        "diffusers."
    )
    adapter: ModelAdapter
    if is_diffusers and not call:
        adapter = DiffusersAdapter.from_model(copied)
    else:
        adapter = ModuleAdapter(copy_module(copied), CallSpec.from_setting(call, "call", {}))
    return Network(copied, adapter, Convention()).freeze()


def _strip_forms(entries: Sequence[str]) -> list[str]:
    """Return the entries of a call without what is measured even if the user sets it: forms, and the output's part."""
    return [re.sub(r"(^|:)([xty])_\w+$", r"\1\2", entry) for entry in entries if not re.fullmatch(r"output\d+", entry)]
