"""A network: a velocity field with weights. Its owner's conventions end at its edge."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import get_ema_multi_avg_fn

from rfdistill.flow import keys
from rfdistill.models.convention import Convention
from rfdistill.runtime.hardware import EXACT, Speed
from rfdistill.storage.formats import digest, weights_digest


class Form(ABC):
    """One kind of module: how its owner builds, calls and saves it."""

    # Known code gives every weight a gradient, and takes any memory layout. A user's own may not.
    is_known: ClassVar[bool] = False

    @property
    @abstractmethod
    def conditional(self) -> bool: ...

    @property
    @abstractmethod
    def architecture(self) -> dict[str, Any]:
        """What decides the function beside the weights, as JSON."""

    @abstractmethod
    def call(self, module: nn.Module, x: Tensor, time: Tensor, labels: Tensor | None) -> Tensor:
        """The module's own output, for its own time and labels."""

    @abstractmethod
    def build(self) -> nn.Module:
        """With new weights, from torch's global generator."""

    @abstractmethod
    def keep(self, module: nn.Module, folder: Path) -> None:
        """Write it without loss, for a later stage or a restart."""

    @abstractmethod
    def restore(self, folder: Path) -> nn.Module:
        """What `keep` wrote."""

    @abstractmethod
    def deliver(self, module: nn.Module, folder: Path) -> tuple[str, dict[str, Any]]:
        """Write it as it came, so that it can replace the original. Returns its place in `folder`, and its record."""

    def deliver_part(self, module: nn.Module, folder: Path) -> dict[str, Any]:
        """As one network of a mixture."""
        self.keep(module, folder)
        return self.record()

    def delivered(self, module: nn.Module) -> nn.Module:
        """With the rounding that `deliver` does."""
        return module

    def record(self) -> dict[str, Any]:
        """What a manifest needs to open what `keep` wrote."""
        return {}

    def made_for(self) -> tuple[int | None, list[int] | None]:
        """The channels and size of its input, where it says."""
        return None, None

    @abstractmethod
    def fitted(self, module: nn.Module, shape: tuple[int, ...], classes: int) -> "Form":
        """The form that runs on such points. It refuses if there is none."""

    @abstractmethod
    def label_capacity(self, module: nn.Module, shape: tuple[int, ...]) -> int | None:
        """How many labels it has, if that can be told."""


def _call(form: Form, module: nn.Module, x: Tensor, time: Tensor, labels: Tensor | None) -> Tensor:
    return form.call(module, x, time, labels)


@cache
def _compiled_call() -> Callable[..., Tensor]:
    """One compiled function for all networks: those of one architecture share its graphs."""
    return torch.compile(_call)


class Network(nn.Module):
    """The velocity data − noise at time t, in float32, whatever the module's `form`, `convention` and `speed`."""

    calls = 1

    def __init__(self, module: nn.Module, form: Form, convention: Convention, speed: Speed | None = EXACT) -> None:
        """With no `speed`, the caller's autocast holds."""
        super().__init__()
        self.module, self.form, self.convention, self.speed = module, form, convention, speed
        # Some weights, such as a table of positions, are not meant to be trained.
        self._fixed = {name for name, weight in module.named_parameters() if not weight.requires_grad}

    def forward(self, x: Tensor, t: Tensor, labels: Tensor | None) -> Tensor:
        return self.convention.velocity(self.output(x, t, labels), x, t)

    def output(self, x: Tensor, t: Tensor, labels: Tensor | None) -> Tensor:
        """What the module itself predicts."""
        labels = self.convention.own_labels(labels, x) if self.conditional else None
        arguments = self.form, self.module, x, self.convention.timestep(t), labels
        if self.speed is None:
            return _call(*arguments).float()
        with self.speed.autocast(x.device):
            return (_compiled_call() if self.speed.compile else _call)(*arguments).float()

    @property
    def conditional(self) -> bool:
        return self.form.conditional

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    @property
    def width(self) -> int:
        """Of the first hidden layer."""
        return len(next(weight for weight in self.parameters() if weight.ndim > 1 and len(weight) > 1))

    @property
    def usual_time_scale(self) -> float:
        """diffusers' own models take timesteps up to 1000, and most others take t itself."""
        return 1000.0 if self.form.is_known else 1.0

    @property
    def digest(self) -> str:
        return digest([self.form.architecture, self.convention.key(), weights_digest(self.module.state_dict())])

    def at(self, speed: Speed) -> "Network":
        """The same weights, run another way."""
        return self._like(self.module, self.convention, speed)

    def exact(self) -> "Network":
        return self.at(EXACT)

    def read_as(self, convention: Convention) -> "Network":
        return self._like(self.module, convention, self.speed)

    def clone(self) -> "Network":
        return self._like(copy.deepcopy(self.module), self.convention, self.speed)

    def holding(self, module: nn.Module) -> "Network":
        """Another module of the same form, read the same way."""
        return self._like(module, self.convention, self.speed)

    def fitted(self, shape: tuple[int, ...], classes: int) -> "Network":
        fitted = self.holding(self.module)
        fitted.form = self.form.fitted(self.module, shape, classes)
        return fitted

    def _like(self, module: nn.Module, convention: Convention, speed: Speed | None) -> "Network":
        other = Network(module, self.form, convention, speed)
        other._fixed, other.training = self._fixed, self.training
        return other

    def reinitialised(self, key: keys.Key) -> "Network":
        """The same architecture with new weights, on the same device."""
        return untrained(self.form, self.convention, key).placed(self.device)

    def frozen(self) -> "Network":
        return self.requires_grad_(False).eval()

    def trainable(self, afresh: bool) -> "Network":
        """Training `afresh` is the owner's training mode. A fine-tune gets dropout alone.

        BatchNorm would otherwise overwrite its statistics, and a network that drops labels itself would learn
        the teacher's answer for one label as that for none.
        """
        for name, weight in self.module.named_parameters():
            weight.requires_grad_(name not in self._fixed)
        for layer in self.modules():
            layer.training = afresh or isinstance(layer, nn.modules.dropout._DropoutNd)
        # A CPU's float32 backward pass is up to a quarter faster in this layout, unless the images are tiny.
        if self.form.is_known and self.speed == EXACT and min(self.form.made_for()[1] or [0]) >= 16:
            self.to(memory_format=torch.channels_last)
        return self

    def placed(self, device: torch.device) -> "Network":
        self.to(device)
        if device.type == "cuda" and self.form.is_known:
            self.to(memory_format=torch.channels_last)
        return self

    def averaged(self) -> list[Tensor]:
        """What an average or a step in the weights moves: buffers too, such as BatchNorm's statistics."""
        return [*self.parameters(), *(buffer for buffer in self.buffers() if buffer.is_floating_point())]

    @torch.no_grad()
    def follow(self, other: "Network", decay: float) -> None:
        """One step of an exponential moving average of `other`."""
        get_ema_multi_avg_fn(decay)(list(self.parameters()), list(other.parameters()), None)
        for own, theirs in zip(self.buffers(), other.buffers(), strict=True):
            own.copy_(
                torch.where(own == theirs, own, own.lerp(theirs, 1 - decay)) if own.is_floating_point() else theirs
            )


def untrained(form: Form, convention: Convention, key: keys.Key) -> Network:
    """A new network whose weights depend on `key` alone."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(keys.seed_of(key))
        return Network(form.build(), form, convention)


@torch.no_grad()
def weight_step(origin: Network, *steps: tuple[float, Network]) -> Network:
    """The network with weights θ + Σ ξ_k(θ_k − θ), for steps (ξ_k, θ_k) from the `origin` θ."""
    stepped = origin.clone()
    for xi, towards in steps:
        for weight, a, b in zip(stepped.averaged(), origin.averaged(), towards.averaged(), strict=True):
            weight.add_(torch.where(a == b, 0, b - a), alpha=xi)  # an attention mask may hold infinities
    return stepped
