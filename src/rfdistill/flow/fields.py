"""Velocity fields, and wrappers that add, cache, guide or count them. Every compared method is a weighted sum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from rfdistill.flow.conditions import NO_PROCESSORS, Condition, Processors, drop_condition
from rfdistill.flow.gaussian_start import GaussianStart
from rfdistill.flow.path import broadcast_like, time_bin

# A field's name → its weight in each of some equal time bins. A list of one is a constant weight.
FieldWeights = dict[str, list[float]]

Time = TypeVar("Time", float, Tensor)  # one time for a whole batch, or `[B]`

_TIME_TOLERANCE = 1e-6  # keeps a grid time such as 3/10 in an interval that ends there, whatever its rounding
_LEAST_GAP = 1e-4  # stands for 1 − t in a divisor, at t = 1


@dataclass(frozen=True)
class SamplingRules:
    """How a field's owner samples it, whichever sampler and guidance scale are used.

    Attributes:
        ends_with_euler: Whether a sampler that calls the field at the end of each step takes Euler's for its last.
        guidance_channels: How many leading channels are guided. None is all.
        guidance_interval: The first and last time at which guidance applies, both included. None is all times.
        guidance_per_step: Whether a step's first time decides that for all its calls, and not each call's own time.
        start: The Gaussians of the field's data, which a sampling that starts after t = 0 needs.
        first_level: The (α, σ) of α·data + σ·noise that the first noise stands for. A diffusion model's schedule may
            end before pure noise, which is (0, 1).
        end_gap: Within this of t = 1 the field divides by it, and not by 1 − t. Sampling undoes that.
        last_time: Later times count as this one, which has the least noise that the field knows.
        clip: The predicted sample is clipped to ± this. None is no clipping.
        clip_quantile: With it, `clip` only limits dynamic thresholding (Saharia et al., arXiv 2205.11487): a sample is
            clipped to this quantile of its magnitudes, at least 1, and divided by that.
        processors: What the owner's library puts before its conditions and after its samples.
    """

    ends_with_euler: bool = False
    guidance_channels: int | None = None
    guidance_interval: tuple[float, float] | None = None
    guidance_per_step: bool = False
    start: GaussianStart | None = None
    first_level: tuple[float, float] = (0.0, 1.0)
    end_gap: float = 0.0
    last_time: float = 1.0
    clip: float | None = None
    clip_quantile: float | None = None
    processors: Processors = NO_PROCESSORS

    def to_field_time(self, s: Time) -> tuple[Time, Time]:
        """Return the field's time t at a sampler's time `s`, and the factor from the field's points to the sampler's.

        A sampler's path is (1 − s)·(α·data + σ·noise) + s·data, for the `first_level`. It is straight, as the field's
        is, so Euler steps on either are DDIM's. From pure noise the two are the same.
        """
        alpha, sigma = self.first_level
        factor = 1 + (1 - s) * (alpha + sigma - 1)
        return (s + (1 - s) * alpha) / factor, factor

    def to_sampler_time(self, t: float) -> float:
        """Return a sampler's time at the field's time `t`. It inverts `to_field_time`."""
        alpha, sigma = self.first_level
        return max(0.0, (t * (alpha + sigma) - alpha) / (1 - alpha + t * (alpha + sigma - 1)))

    def to_sampler_velocity(self, v: Tensor, x: Tensor, t: Tensor) -> Tensor:
        """Convert the field's velocity `v` at its own points `x` and times `t` `[B]` to that on a sampler's path."""
        (alpha, sigma), t = self.first_level, broadcast_like(t, x)
        if self.end_gap:
            v = v * (self.end_gap / (1 - t.clamp(max=self.last_time)).clamp(min=_LEAST_GAP)).clamp(min=1)
        if not alpha:
            return v
        data, noise = x + (1 - t) * v, x - t * v
        return (1 - alpha) * data - sigma * noise

    def get_clip_gain(self, s: Tensor, ddim_end: float | None = None) -> Tensor:
        """Return the factor by which a change of the predicted sample changes the velocity at a sampler's times `s`.

        By default the velocity points at the clipped sample. diffusers' DDIM keeps the noise that was predicted before
        clipping, so there the factor depends on `ddim_end`, the time at which the step ends.
        """
        if ddim_end is None:
            return 1 / (1 - s).clamp(min=_LEAST_GAP)
        return (ddim_end + (1 - ddim_end) * self.first_level[0]) / (ddim_end - s)

    def clip_sample(self, sample: Tensor) -> Tensor:
        """Return the predicted `sample` `[B, ...]`, clipped or thresholded."""
        assert self.clip is not None
        if self.clip_quantile is None:
            return sample.clamp(-self.clip, self.clip)
        limit = broadcast_like(sample.flatten(1).abs().quantile(self.clip_quantile, dim=1).clamp(1, self.clip), sample)
        return sample.clamp(-limit, limit) / limit

    def select_guidance_time(self, t: Time, step_start: Time) -> Time:
        """Return the time that decides whether a call at `t`, in the step from `step_start`, is guided."""
        return step_start if self.guidance_per_step else t

    def is_guided_at(self, t: float | Tensor) -> bool | Tensor:
        """Return whether guidance applies at `t`: one answer for all rows, or `[B]` of them."""
        if self.guidance_interval is None:
            return True
        first, last = self.guidance_interval
        return (t >= first - _TIME_TOLERANCE) & (t <= last + _TIME_TOLERANCE)


class VelocityField(Protocol):
    """A callable `(x [B, ...], t [B], labels) → velocity [B, ...]`, with noise at t = 0 and data at 1.

    `labels` is any `Condition`. `calls` is the number of network calls that one evaluation costs for each image. A
    field may also have `rules`: see `get_rules`.
    """

    @property
    def calls(self) -> int:
        """How many network calls one evaluation of this field costs for each image."""

    def __call__(self, x: Tensor, t: Tensor, labels: Condition) -> Tensor:
        """Return the velocity at the points `x` `[B, ...]` and times `t` `[B]`."""


def get_rules(field: VelocityField) -> SamplingRules:
    """Return the `rules` by which `field` is sampled, or the defaults if it has none."""
    return getattr(field, "rules", SamplingRules())


def mix_weights(teacher: FieldWeights, student: FieldWeights, xi: float | Sequence[float]) -> FieldWeights:
    """Return the weights of the mixture v + ξ(v_pd − v) of a teacher v and a student v_pd.

    Their weights must be constant in time. `xi` is one number, or one for each time bin.

    >>> mix_weights({"teacher": [0.5]}, {"student": [0.5]}, -2.0)
    {'teacher': [1.5], 'student': [-1.0]}
    """
    xis = list(xi) if isinstance(xi, Sequence) else [xi]
    mixed = {}
    for name in {**teacher, **student}:
        (v,), (v_pd,) = teacher.get(name, [0.0]), student.get(name, [0.0])
        weights = [v + value * (v_pd - v) for value in xis]
        if any(weights):  # leave out a field of weight 0, so that it is never called
            mixed[name] = weights[:1] if len(set(weights)) == 1 else weights
    return mixed


class WeightedSum:
    """The velocity field Σ_k w_k(t)·v_k over the `fields` that `weights` names. With one term, it scales a field."""

    def __init__(self, weights: FieldWeights, fields: Mapping[str, VelocityField]) -> None:
        self._terms = [(values, fields[name]) for name, values in weights.items()]
        self._weight_tensors: dict[tuple[int, torch.device], Tensor] = {}

    @property
    def calls(self) -> int:
        """How many network calls one evaluation of this field costs for each image."""
        return sum(field.calls for _, field in self._terms)

    @property
    def rules(self) -> SamplingRules:
        """The guidance of the first term, since all come from one teacher, and an Euler step last if any needs it."""
        rules = [get_rules(field) for _, field in self._terms] or [SamplingRules()]
        return replace(rules[0], ends_with_euler=any(term.ends_with_euler for term in rules))

    def __call__(self, x: Tensor, t: Tensor, labels: Condition) -> Tensor:
        """Return the sum of the fields' velocities, each times its weight at `t`."""
        total = torch.zeros_like(x)
        for index, (_, field) in enumerate(self._terms):
            total = total + self._weight_at(index, x, t) * field(x, t, labels)
        return total

    def _weight_at(self, index: int, x: Tensor, t: Tensor) -> Tensor | float:
        """Return the weight of term `index` at times `t`: a float if constant, else a tensor that broadcasts to `x`."""
        values = self._terms[index][0]
        if len(values) == 1:
            return values[0]
        if (index, x.device) not in self._weight_tensors:
            self._weight_tensors[index, x.device] = x.new_tensor(values)
        return broadcast_like(self._weight_tensors[index, x.device][time_bin(t, len(values))], x)


@dataclass
class CachedField:
    """Wraps a field and reuses its last output for the same tensor `x`, so that sums on one batch share the call."""

    field: VelocityField
    _last_call: tuple[Tensor, Tensor] | None = None

    @property
    def calls(self) -> int:
        """How many network calls one evaluation of this field costs for each image."""
        return self.field.calls

    @property
    def rules(self) -> SamplingRules:
        """The wrapped field's sampling rules."""
        return get_rules(self.field)

    def __call__(self, x: Tensor, t: Tensor, labels: Condition) -> Tensor:
        """Return the field's velocity, or its last one if `x` is the same tensor as last time."""
        if self._last_call is None or self._last_call[0] is not x:
            self._last_call = x, self.field(x, t, labels)
        return self._last_call[1]


@dataclass(frozen=True)
class GuidedField:
    """A field as a sampler follows it: guided, from its first noise level on, and clipped, as its rules say.

    Guidance gives v_∅ + scale·(v_label − v_∅), with v_∅ the output without labels. At the times and in the channels
    that the rules leave unguided, the velocity is v_label. Points and times are the sampler's, with standard normal
    noise at time 0: see `SamplingRules.to_field_time`. All that steps through a sampler calls a field through this.
    """

    field: VelocityField
    scale: float

    @property
    def calls(self) -> int:
        """The most calls that an evaluation costs. A batch in which no row is guided makes no call for v_∅."""
        return self.field.calls if self.scale == 1 else 2 * self.field.calls

    @property
    def rules(self) -> SamplingRules:
        """The wrapped field's sampling rules, without those that are applied here."""
        return replace(get_rules(self.field), first_level=(0.0, 1.0), end_gap=0.0, clip=None)

    def __call__(
        self,
        x: Tensor,
        t: Tensor,
        labels: Condition,
        guidance_time: float | Tensor | None = None,
        ddim_end: float | None = None,
    ) -> Tensor:
        """Return the velocity at (x, t), guided in the rows whose `guidance_time`, by default t, is in the interval.

        `ddim_end` is the end of a step that clips as diffusers' DDIM does.
        """
        rules, points, times = get_rules(self.field), x, t
        if rules.first_level[0]:
            times, factor = rules.to_field_time(t)
            points = x / broadcast_like(factor, x)
        guided = self._guide(points, times, labels, t if guidance_time is None else guidance_time)
        v = rules.to_sampler_velocity(guided, points, times)
        if rules.clip is None:
            return v
        sample = x + broadcast_like(1 - t, x) * v
        return v + broadcast_like(rules.get_clip_gain(t, ddim_end), x) * (rules.clip_sample(sample) - sample)

    def _guide(self, x: Tensor, t: Tensor, labels: Condition, guidance_time: float | Tensor) -> Tensor:
        """Return the field's guided velocity, at its own points and times."""
        rules = self.rules
        is_guided = self.scale != 1 and rules.is_guided_at(guidance_time)
        if not (is_guided.any() if isinstance(is_guided, Tensor) else is_guided):
            return self.field(x, t, labels)
        v_null, v_label = self.field(x, t, drop_condition(labels)), self.field(x, t, labels)
        guided = torch.lerp(v_null, v_label, self.scale)
        if (channels := rules.guidance_channels) is not None:
            guided = torch.cat([guided[:, :channels], v_label[:, channels:]], dim=1)
        return torch.where(broadcast_like(is_guided, x), guided, v_label) if isinstance(is_guided, Tensor) else guided


@dataclass
class CallCounter:
    """Wraps a field and counts, in `total_calls`, the network calls made through it, summed over images."""

    field: VelocityField
    total_calls: int = 0

    @property
    def calls(self) -> int:
        """How many network calls one evaluation of this field costs for each image."""
        return self.field.calls

    @property
    def rules(self) -> SamplingRules:
        """The wrapped field's sampling rules."""
        return get_rules(self.field)

    def __call__(self, x: Tensor, t: Tensor, labels: Condition) -> Tensor:
        """Return the field's velocity, and add its calls for this batch to the total."""
        self.total_calls += len(x) * self.calls
        return self.field(x, t, labels)
