"""A network: a velocity field with weights, which hides its owner's conventions from the rest of the project."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import get_ema_multi_avg_fn

from rfdistill.errors import UserError
from rfdistill.flow import keys
from rfdistill.flow.conditions import Condition, Conditions, as_condition
from rfdistill.flow.fields import SamplingRules
from rfdistill.flow.gaussian_start import GaussianStart
from rfdistill.flow.sampling import Sampling
from rfdistill.models.adapter import ModelAdapter
from rfdistill.models.conditioning import Conditioning, ModelCondition
from rfdistill.models.convention import Convention
from rfdistill.models.copying import copy_module
from rfdistill.runtime.hardware import FLOAT32, PrecisionConfig, call_recomputed
from rfdistill.storage.formats import json_digest, weights_digest


def _call(adapter: ModelAdapter, module: nn.Module, x: Tensor, time: Tensor, labels: ModelCondition) -> Tensor:
    """Call `module` through its adapter. It is a plain function so that it can be compiled."""
    return adapter.call(module, x, time, labels)


@cache
def _compiled_call() -> Callable[..., Tensor]:
    """Return the compiled `_call`. There is one for all networks, so those of one architecture share its graphs."""
    return torch.compile(_call)


@dataclass(eq=False)
class PassCounter:
    """Counts this rank's forward passes of one sample through any network. A backward pass counts as two."""

    passes: int = 0


_COUNTERS: list[PassCounter] = []


@contextmanager
def count_passes() -> Iterator[PassCounter]:
    """Yield a counter of the passes that are made in the block."""
    _COUNTERS.append(counter := PassCounter())
    try:
        yield counter
    finally:
        _COUNTERS.remove(counter)


class Network(nn.Module):
    """Wraps any module as the velocity field (x, t, labels) → data − noise, with noise at t = 0 and data at t = 1.

    `adapter` says how the module is called and saved, `convention` what its time and output mean, and `precision` how
    it is run. The velocity is always float32. The `with_` methods return views that share the module's weights.
    """

    calls = 1

    def __init__(
        self,
        module: nn.Module,
        adapter: ModelAdapter,
        convention: Convention,
        precision: PrecisionConfig | None = FLOAT32,
    ) -> None:
        """Wrap `module`. With a `precision` of None, it runs under the caller's own autocast."""
        super().__init__()
        self.module, self.adapter, self.convention, self.precision = module, adapter, convention, precision
        self.start: GaussianStart | None = None
        self.conditioning: Conditioning | None = None  # of a network that takes tensors, and not class labels
        self.fingerprint: list[float] | None = None  # of a user's module: see `models/fingerprint.py`
        self.lora_rank: int | None = None
        self._base_names: set[str] = set()  # of the weights that a module with an adapter shares, and does not train
        # Some weights, such as a table of positions, are not meant to be trained.
        self._untrained_names = {name for name, weight in module.named_parameters() if not weight.requires_grad}

    def forward(self, x: Tensor, t: Tensor, labels: Condition) -> Tensor:
        """Return the velocity at the points `x` `[B, ...]` and times `t` `[B]`. Labels of None ask for no class."""
        return self.convention.to_velocity(self.raw_output(x, t, labels), x, t)

    def raw_output(self, x: Tensor, t: Tensor, labels: Condition) -> Tensor:
        """Return what the module itself predicts at (x, t), before that is converted to a velocity."""
        for counter in _COUNTERS:
            has_backward = torch.is_grad_enabled() and any(v.requires_grad for v in chain([x], self.parameters()))
            counter.passes += len(x) * (3 if has_backward else 1)
        given = self.to_model_condition(labels, x)
        arguments = self.adapter, self.module, self.convention.to_input(x, t), self.convention.to_timestep(t), given
        if self.precision is None:
            return _call(*arguments).float()
        call = _compiled_call() if self.precision.compile else _call
        if self.precision.recompute and torch.is_grad_enabled() and any(w.requires_grad for w in self.parameters()):
            call = partial(call_recomputed, call)
        with self.precision.autocast(x.device):
            return call(*arguments).float()

    def to_model_condition(self, labels: Condition, x: Tensor) -> ModelCondition:
        """Return what the module is given for `labels`: its own labels, its arguments by name, or None."""
        labels, conditioning = as_condition(labels), self.conditioning
        if isinstance(labels, Conditions):
            return conditioning.to_arguments(labels, self.convention.pixels) if conditioning else labels.tensors
        if conditioning:
            raise UserError(f"This model needs {', '.join(conditioning.shapes)}: give a dictionary of tensors.")
        return self.convention.to_model_labels(labels, x) if self.is_conditional else None

    def make_stand_in(self, x: Tensor) -> Condition:
        """Return one fixed condition for each of the points `x`, with which the network can be tried."""
        if self.conditioning:
            return self.conditioning.repeat_example(len(x), x.device)
        return x.new_zeros(len(x), dtype=torch.long)

    @property
    def example_arguments(self) -> dict[str, Tensor]:
        """One row of each of its conditions, as the module takes them. It is empty if it takes none."""
        if self.conditioning is None:
            return {}
        return self.conditioning.to_arguments(self.conditioning.example.to(self.device), self.convention.pixels)

    @property
    def is_conditional(self) -> bool:
        """Whether the module is given class labels."""
        return self.adapter.is_conditional and self.conditioning is None

    @property
    def has_null_class(self) -> bool:
        """Whether it can be called for no class or no condition, which classifier-free guidance needs."""
        return self.conditioning.has_null if self.conditioning else self.convention.null_class is not None

    @property
    def has_null_label(self) -> bool:
        """Whether that is a label or a row of its own, and not a call without any."""
        return bool(self.conditioning.null) if self.conditioning else isinstance(self.convention.null_class, int)

    @property
    def rules(self) -> SamplingRules:
        """How its owner samples it: from which noise level, with what clipping, and where guidance applies."""
        return replace(self.convention.sampling_rules, start=self.start, processors=self.adapter.processors)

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
        return {
            key: value for key, value in self.convention.to_record().items() if key not in ("betas", "starts_at_zero")
        }

    def describe_architecture(self) -> dict[str, Any]:
        """Return all that decides the network's function apart from its weights, for use in a cache key."""
        return {"network": self.adapter.architecture, **self._digest_fields}

    @property
    def _digest_fields(self) -> dict[str, Any]:
        """What the module's inputs and output mean, as JSON."""
        return self.convention.digest_fields() | (self.conditioning.to_record() if self.conditioning else {})

    def fit_to_loader(self, requested: Sampling) -> Sampling:
        """Return plain Euler steps moved to where the owner's own library can take them. Others are unchanged."""
        return self.adapter.fit_to_loader(self, requested) if requested.is_plain_euler else requested

    def round_as_exported(self) -> "Network":
        """Return the network with its weights rounded to the dtypes that an export will store them in."""
        assert not self.lora_rank, "merge the adapter first"
        return self.with_module(self.adapter.round_as_exported(self.module))

    def with_convention_of(self, other: "Network") -> "Network":
        """Return a view of the same weights that is called, and whose time and output are read, as `other`."""
        network = self.with_recorded_call(other.adapter.manifest_fields()).with_conditioning(other.conditioning)
        return network.with_convention(other.convention)

    def with_conditioning(self, conditioning: Conditioning | None) -> "Network":
        """Return a view of the same weights that takes these conditions."""
        network = self.with_module(self.module)
        network.conditioning = conditioning
        return network

    def with_start(self, start: GaussianStart | None) -> "Network":
        """Return a view of the same weights that can be sampled from the Gaussian `start` of its data."""
        network = self.with_module(self.module)
        network.start = start
        return network

    def with_recorded_call(self, manifest: Mapping[str, Any]) -> "Network":
        """Return a view of the same weights whose module is called as `manifest` records."""
        return self.with_adapter(self.adapter.with_recorded_call(manifest))

    def with_adapter(self, adapter: ModelAdapter) -> "Network":
        """Return a view of the same weights that `adapter` calls and saves."""
        network = self.with_module(self.module)
        network.adapter = adapter
        return network

    @property
    def call_function(self) -> str | None:
        """The name of the user's function through which the module is called, if there is one."""
        return self.adapter.architecture.get("function")

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    @property
    def width(self) -> int:
        """The number of channels in the module's first hidden layer."""
        return len(next(weight for weight in self.parameters() if weight.ndim > 1 and len(weight) > 1))

    @property
    def usual_time_scale(self) -> float:
        """The likeliest time scale: diffusers' models take timesteps up to 1000, and most others take t itself."""
        return 1000.0 if self.adapter.is_builtin else 1.0

    @property
    def digest(self) -> str:
        """A short hash of the architecture, the convention and the weights."""
        return json_digest([self.adapter.architecture, self._digest_fields, weights_digest(self.module.state_dict())])

    def with_precision(self, precision: PrecisionConfig) -> "Network":
        """Return a view of the same weights that runs at `precision`."""
        return self._derive(self.module, self.convention, precision)

    def in_float32(self) -> "Network":
        """Return a view of the same weights that runs uncompiled, in float32."""
        return self.with_precision(FLOAT32)

    def with_convention(self, convention: Convention) -> "Network":
        """Return a view of the same weights whose time and output are read by `convention`."""
        return self._derive(self.module, convention, self.precision)

    def clone(self) -> "Network":
        """Return a copy with weights of its own. With an adapter, those are the adapter's alone."""
        base = [weight for name, weight in self.module.named_parameters() if name in self._base_names]
        return self._derive(copy_module(self.module, shared=base), self.convention, self.precision)

    def with_lora(self, module: nn.Module, rank: int | None, base_names: set[str]) -> "Network":
        """Return a frozen network around `module`, with an adapter of `rank` on the weights `base_names`, or none."""
        network = self.with_module(module)
        network.lora_rank, network._base_names = rank, base_names
        return network.freeze()

    def with_module(self, module: nn.Module) -> "Network":
        """Return a network that wraps another `module` of the same kind, with this adapter and convention."""
        return self._derive(module, self.convention, self.precision)

    def bind_input(self, shape: tuple[int, ...], classes: int) -> "Network":
        """Return a view whose adapter is checked to run on points of `shape`, for data with `classes` classes."""
        return self.with_adapter(self.adapter.bind_input(self.module, shape, classes, self.example_arguments))

    def _derive(self, module: nn.Module, convention: Convention, precision: PrecisionConfig | None) -> "Network":
        """Return a network with this one's adapter and mode, and the given module, convention and precision."""
        other = Network(module, self.adapter, convention, precision)
        other._untrained_names, other.training = self._untrained_names, self.training
        other.lora_rank, other._base_names = self.lora_rank, self._base_names
        other.start, other.conditioning = self.start, self.conditioning
        other.fingerprint = self.fingerprint if module is self.module else None
        return other

    def reinitialize(self, key: keys.Key) -> "Network":
        """Return the same architecture with new random weights drawn from `key`, on the same device."""
        return (
            build_untrained(self.adapter, self.convention, key)
            .with_conditioning(self.conditioning)
            .to_device(self.device)
        )

    def freeze(self) -> "Network":
        """Switch gradients off and evaluation mode on, in place."""
        return self.requires_grad_(False).eval()

    def unfreeze(self, from_scratch: bool) -> "Network":
        """Switch gradients on, in place. Training mode is on for all layers if `from_scratch`, else for dropout alone.

        In a fine-tune, BatchNorm would otherwise overwrite its statistics, and a network that drops labels itself
        would learn the teacher's answer for one label as that for none.
        """
        for name, weight in self.module.named_parameters():
            weight.requires_grad_(name not in self._untrained_names and name not in self._base_names)
        for layer in self.modules():
            layer.training = from_scratch or isinstance(layer, nn.modules.dropout._DropoutNd)
        # A CPU's float32 backward pass is up to a quarter faster in this layout, unless the images are tiny.
        if self.adapter.is_builtin and self.precision == FLOAT32 and min(self.adapter.expected_input()[1] or [0]) >= 16:
            self.to(memory_format=torch.channels_last)
        return self

    def to_device(self, device: torch.device) -> "Network":
        """Move the weights to `device` in place, in the memory layout that is fastest there."""
        self.to(device)
        if device.type == "cuda" and self.adapter.is_builtin:
            self.to(memory_format=torch.channels_last)
        return self

    @torch.no_grad()
    def update_ema(self, other: "Network", decay: float) -> None:
        """Move this network's weights and buffers one step of an exponential moving average towards `other`'s."""
        pairs = [pair for pair in zip(self.parameters(), other.parameters(), strict=True) if pair[0] is not pair[1]]
        get_ema_multi_avg_fn(decay)([average for average, _ in pairs], [current for _, current in pairs], None)
        for average, current in zip(self.buffers(), other.buffers(), strict=True):
            average.copy_(
                torch.where(average == current, average, average.lerp(current, 1 - decay))
                if average.is_floating_point()
                else current
            )


def build_untrained(adapter: ModelAdapter, convention: Convention, key: keys.Key) -> Network:
    """Build a network whose random weights depend on `key` alone."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(keys.seed_from_key(key))
        return Network(adapter.build(), adapter, convention)
