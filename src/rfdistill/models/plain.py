"""A module that is called as we call fields, and that its owner keeps in memory."""

import copy
import inspect
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from rfdistill.models.convention import Convention
from rfdistill.models.network import Form, Network
from rfdistill.storage import atomic


@dataclass(frozen=True, eq=False)
class PlainForm(Form):
    template: nn.Module

    @property
    def conditional(self) -> bool:
        return len(inspect.signature(self.template.forward).parameters) != 2

    @property
    def architecture(self) -> dict[str, Any]:
        return {"class": type(self.template).__qualname__}

    def call(self, module: nn.Module, x: Tensor, time: Tensor, labels: Tensor | None) -> Tensor:
        output = module(x, time, labels) if self.conditional else module(x, time)
        return output if isinstance(output, Tensor) else output[0]

    def build(self) -> nn.Module:
        module = copy.deepcopy(self.template)
        for layer in module.modules():
            getattr(layer, "reset_parameters", lambda: None)()
        return module

    def keep(self, module: nn.Module, folder: Path) -> None:
        atomic.write_tensors(folder / "weights.pt", module.state_dict())

    def deliver(self, module: nn.Module, folder: Path) -> str:
        self.keep(module, folder)
        return "."


def as_network(module: nn.Module) -> Network:
    """`module(x, t, labels)` is the velocity already, and runs at the caller's precision."""
    return module if isinstance(module, Network) else Network(module, PlainForm(module), Convention(time_scale=1), None)
