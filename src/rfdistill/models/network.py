"""A network: a velocity field with weights. Its owner's conventions end at its edge."""

import copy
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import get_ema_multi_avg_fn

from rfdistill.flow import keys
from rfdistill.models.adapter import ModelAdapter
from rfdistill.models.convention import Convention
from rfdistill.runtime.hardware import FLOAT32, PrecisionConfig
from rfdistill.storage.formats import json_digest, weights_digest


def _call(form: ModelAdapter, module: nn.Module, x: Tensor, time: Tensor, labels: Tensor | None) -> Tensor:
    return form.call(module, x, time, labels)


@cache
def _compiled_call() -> Callable[..., Tensor]:
    """One compiled function for all networks: those of one architecture share its graphs."""
    return torch.compile(_call)


class Network(nn.Module):
    """The velocity data − noise at time t, in float32, whatever the module's `form`, `convention` and `speed`."""

    calls = 1

    def __init__(
        self, module: nn.Module, form: ModelAdapter, convention: Convention, speed: PrecisionConfig | None = FLOAT32
    ) -> None:
        """With no `speed`, the caller's autocast holds."""
        super().__init__()
        self.module, self.adapter, self.convention, self.precision = module, form, convention, speed
        # Some weights, such as a table of positions, are not meant to be trained.
        self._fixed = {name for name, weight in module.named_parameters() if not weight.requires_grad}

    def forward(self, x: Tensor, t: Tensor, labels: Tensor | None) -> Tensor:
        return self.convention.to_velocity(self.raw_output(x, t, labels), x, t)

    def raw_output(self, x: Tensor, t: Tensor, labels: Tensor | None) -> Tensor:
        """What the module itself predicts."""
        labels = self.convention.to_model_labels(labels, x) if self.is_conditional else None
        arguments = self.adapter, self.module, x, self.convention.to_timestep(t), labels
        if self.precision is None:
            return _call(*arguments).float()
        with self.precision.autocast(x.device):
            return (_compiled_call() if self.precision.compile else _call)(*arguments).float()

    @property
    def is_conditional(self) -> bool:
        return self.adapter.is_conditional

    @property
    def has_null_class(self) -> bool:
        """Whether it can be called for "no class", which classifier-free guidance needs."""
        return self.convention.null_class is not None

    @property
    def has_null_label(self) -> bool:
        """Whether "no class" is a label of its own, and not a call without labels."""
        return isinstance(self.convention.null_class, int)

    @property
    def may_skip_weights(self) -> bool:
        """Whether a backward pass may leave some weights without a gradient, as a user's own class can."""
        return not self.adapter.is_builtin

    @property
    def output_sign(self) -> int:
        """1 if the module's own time runs from noise to data, and −1 if it runs the other way."""
        return self.convention.sign

    def velocity_factors(self, x: Tensor, t: Tensor) -> tuple[Tensor | int, Tensor | None]:
        """Return (a, b), such that the velocity at (x, t) is a·(raw output − b). A b of None stands for 0."""
        return self.convention.velocity_factors(x, t)

    def describe_convention(self) -> dict[str, Any]:
        """Return what the module's time, output and pixels mean, under the names of the `teacher` settings."""
        return self.convention.to_record()

    def describe_architecture(self) -> dict[str, Any]:
        """Return all that decides the network's function apart from its weights, for use in a cache key."""
        return {"network": self.adapter.architecture, **self.convention.digest_fields()}

    def round_as_exported(self) -> "Network":
        """Return the network with its weights rounded to the dtypes that an export will store them in."""
        return self.with_module(self.adapter.round_as_exported(self.module))

    def with_convention_of(self, other: "Network") -> "Network":
        """Return a view of the same weights whose time and output are read as those of `other`."""
        return self.with_convention(other.convention)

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
        return 1000.0 if self.adapter.is_builtin else 1.0

    @property
    def digest(self) -> str:
        return json_digest(
            [self.adapter.architecture, self.convention.digest_fields(), weights_digest(self.module.state_dict())]
        )

    def with_precision(self, speed: PrecisionConfig) -> "Network":
        """The same weights, run another way."""
        return self._like(self.module, self.convention, speed)

    def in_float32(self) -> "Network":
        return self.with_precision(FLOAT32)

    def with_convention(self, convention: Convention) -> "Network":
        return self._like(self.module, convention, self.precision)

    def clone(self) -> "Network":
        return self._like(copy.deepcopy(self.module), self.convention, self.precision)

    def with_module(self, module: nn.Module) -> "Network":
        """Another module of the same form, read the same way."""
        return self._like(module, self.convention, self.precision)

    def bind_input(self, shape: tuple[int, ...], classes: int) -> "Network":
        fitted = self.with_module(self.module)
        fitted.adapter = self.adapter.bind_input(self.module, shape, classes)
        return fitted

    def _like(self, module: nn.Module, convention: Convention, speed: PrecisionConfig | None) -> "Network":
        other = Network(module, self.adapter, convention, speed)
        other._fixed, other.training = self._fixed, self.training
        return other

    def reinitialize(self, key: keys.Key) -> "Network":
        """The same architecture with new weights, on the same device."""
        return build_untrained(self.adapter, self.convention, key).to_device(self.device)

    def freeze(self) -> "Network":
        return self.requires_grad_(False).eval()

    def unfreeze(self, afresh: bool) -> "Network":
        """Training `afresh` is the owner's training mode. A fine-tune gets dropout alone.

        BatchNorm would otherwise overwrite its statistics, and a network that drops labels itself would learn
        the teacher's answer for one label as that for none.
        """
        for name, weight in self.module.named_parameters():
            weight.requires_grad_(name not in self._fixed)
        for layer in self.modules():
            layer.training = afresh or isinstance(layer, nn.modules.dropout._DropoutNd)
        # A CPU's float32 backward pass is up to a quarter faster in this layout, unless the images are tiny.
        if self.adapter.is_builtin and self.precision == FLOAT32 and min(self.adapter.expected_input()[1] or [0]) >= 16:
            self.to(memory_format=torch.channels_last)
        return self

    def to_device(self, device: torch.device) -> "Network":
        self.to(device)
        if device.type == "cuda" and self.adapter.is_builtin:
            self.to(memory_format=torch.channels_last)
        return self

    def averaged_tensors(self) -> list[Tensor]:
        """What an average or a step in the weights moves: buffers too, such as BatchNorm's statistics."""
        return [*self.parameters(), *(buffer for buffer in self.buffers() if buffer.is_floating_point())]

    @torch.no_grad()
    def update_ema(self, other: "Network", decay: float) -> None:
        """One step of an exponential moving average of `other`."""
        get_ema_multi_avg_fn(decay)(list(self.parameters()), list(other.parameters()), None)
        for own, theirs in zip(self.buffers(), other.buffers(), strict=True):
            own.copy_(
                torch.where(own == theirs, own, own.lerp(theirs, 1 - decay)) if own.is_floating_point() else theirs
            )


def build_untrained(form: ModelAdapter, convention: Convention, key: keys.Key) -> Network:
    """A new network whose weights depend on `key` alone."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(keys.seed_from_key(key))
        return Network(form.build(), form, convention)


@torch.no_grad()
def extrapolate_weights(origin: Network, *steps: tuple[float, Network]) -> Network:
    """The network with weights θ + Σ ξ_k(θ_k − θ), for steps (ξ_k, θ_k) from the `origin` θ."""
    stepped = origin.clone()
    for xi, towards in steps:
        for weight, a, b in zip(
            stepped.averaged_tensors(), origin.averaged_tensors(), towards.averaged_tensors(), strict=True
        ):
            weight.add_(torch.where(a == b, 0, b - a), alpha=xi)  # an attention mask may hold infinities
    return stepped
