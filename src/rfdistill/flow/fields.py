"""Velocity fields, and the weighted sums of them that every method is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from rfdistill.flow.path import broadcast_like, time_bin

# Field name → its weight in each of some equal time bins. One entry is a constant weight.
FieldWeights = dict[str, list[float]]


class VelocityField(Protocol):
    """`(x [B, ...], t [B], labels [B] or None) → velocity [B, ...]`, at a cost of `calls` network calls."""

    @property
    def calls(self) -> int: ...

    def __call__(self, x: Tensor, t: Tensor, labels: Tensor | None) -> Tensor: ...


def mix_weights(teacher: FieldWeights, student: FieldWeights, xi: float | Sequence[float]) -> FieldWeights:
    """The weights of v + ξ(v_pd − v), for constant weights and a ξ that may vary by time bin.

    >>> mix_weights({"teacher": [0.5]}, {"student": [0.5]}, -2.0)
    {'teacher': [1.5], 'student': [-1.0]}
    """
    xis = list(xi) if isinstance(xi, Sequence) else [xi]
    mixed = {}
    for name in {**teacher, **student}:
        (v,), (v_pd,) = teacher.get(name, [0.0]), student.get(name, [0.0])
        weights = [v + value * (v_pd - v) for value in xis]
        if any(weights):  # a field that never counts is never called
            mixed[name] = weights[:1] if len(set(weights)) == 1 else weights
    return mixed


class WeightedSum:
    """Σ_k w_k(t)·v_k. A scaled field is the case of one term."""

    def __init__(self, weights: FieldWeights, fields: Mapping[str, VelocityField]) -> None:
        self._terms = [(values, fields[name]) for name, values in weights.items()]
        self._tables: dict[tuple[int, torch.device], Tensor] = {}

    @property
    def calls(self) -> int:
        return sum(field.calls for _, field in self._terms)

    def __call__(self, x: Tensor, t: Tensor, labels: Tensor | None) -> Tensor:
        total = torch.zeros_like(x)
        for index, (_, field) in enumerate(self._terms):
            total = total + self._weight(index, x, t) * field(x, t, labels)
        return total

    def _weight(self, index: int, x: Tensor, t: Tensor) -> Tensor | float:
        values = self._terms[index][0]
        if len(values) == 1:
            return values[0]
        if (index, x.device) not in self._tables:
            self._tables[index, x.device] = x.new_tensor(values)
        return broadcast_like(self._tables[index, x.device][time_bin(t, len(values))], x)


@dataclass
class CachedField:
    """Keeps a field's last output, so that combinations evaluated on one batch share the call."""

    field: VelocityField
    _last: tuple[Tensor, Tensor] | None = None

    @property
    def calls(self) -> int:
        return self.field.calls

    def __call__(self, x: Tensor, t: Tensor, labels: Tensor | None) -> Tensor:
        if self._last is None or self._last[0] is not x:
            self._last = x, self.field(x, t, labels)
        return self._last[1]


@dataclass(frozen=True)
class GuidedField:
    """Classifier-free guidance: v_∅ + scale·(v_label − v_∅). A field that gets no labels gives v_∅."""

    field: VelocityField
    scale: float

    @property
    def calls(self) -> int:
        return 2 * self.field.calls

    def __call__(self, x: Tensor, t: Tensor, labels: Tensor | None) -> Tensor:
        return torch.lerp(self.field(x, t, None), self.field(x, t, labels), self.scale)


@dataclass
class CallCounter:
    """`spent` adds up the network calls of every image that passes."""

    field: VelocityField
    total_calls: int = 0

    @property
    def calls(self) -> int:
        return self.field.calls

    def __call__(self, x: Tensor, t: Tensor, labels: Tensor | None) -> Tensor:
        self.total_calls += len(x) * self.calls
        return self.field(x, t, labels)
