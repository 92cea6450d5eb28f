"""What a field is told about each sample: nothing, a class label, or tensors by name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Conditions:
    """Tensors by the name of the argument that takes them, each with one row for each example.

    It is indexed, split and moved as a tensor of labels is, so code that only passes a condition on needs no cases.
    `dropped` says which rows stand for no condition, as the label −1 does: all, none, or those of a mask.
    """

    tensors: Mapping[str, Tensor]
    dropped: Tensor | bool = False

    def __len__(self) -> int:
        return len(next(iter(self.tensors.values())))

    def __getitem__(self, rows: Any) -> "Conditions":
        return self.map(lambda tensor: tensor[rows])

    def map(self, change: Callable[[Tensor], Tensor]) -> "Conditions":
        """Return the conditions with `change`, which selects or moves rows, applied to each tensor."""
        dropped = change(self.dropped) if isinstance(self.dropped, Tensor) else self.dropped
        return Conditions({name: change(tensor) for name, tensor in self.tensors.items()}, dropped)

    def to(self, device: torch.device) -> "Conditions":
        """Return the conditions on `device`."""
        return self.map(lambda tensor: tensor.to(device))

    def roll(self, shift: int) -> "Conditions":
        """Return the conditions with each row moved `shift` places on."""
        return self.map(lambda tensor: tensor.roll(shift, 0))

    def tensor_split(self, count: int) -> list["Conditions"]:
        """Split the rows into `count` consecutive parts of nearly equal size."""
        return [self[rows] for rows in torch.arange(len(self)).tensor_split(count)]


# A tensor holds class labels. The arguments that take a condition are called `labels`, after that simplest case.
Condition: TypeAlias = Tensor | Conditions | None


class ConditionSource(Protocol):
    """The conditions of many samples, of which only the rows that are asked for need be in memory."""

    def __len__(self) -> int:
        """Return the number of rows."""

    def __getitem__(self, rows: Any) -> Tensor | Conditions:
        """Return the conditions of `rows`, a slice or a tensor of indices."""


@dataclass(frozen=True)
class RepeatedConditions:
    """A `ConditionSource` of `count` rows, which goes through those of `conditions` again and again."""

    conditions: Conditions
    count: int

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, rows: Any) -> Conditions:
        indices = torch.arange(*rows.indices(self.count)) if isinstance(rows, slice) else torch.as_tensor(rows)
        return self.conditions[indices % len(self.conditions)]


class Processors:
    """What stands between a network and the user's program, as a policy's normalisation and observation encoder do.

    By default, nothing does.
    """

    @property
    def shapes(self) -> Mapping[str, tuple[int, ...]]:
        """The shape of one row of each condition that `encode` takes, if those are not the network's own."""
        return {}

    def encode(self, given: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the network's conditions, for those that the user's program gives its model."""
        return given

    def decode(self, samples: Tensor) -> Tensor:
        """Return the network's `samples` in the units that the user's program gets them in."""
        return samples


NO_PROCESSORS = Processors()


def as_condition(value: Condition | Mapping[str, Tensor]) -> Condition:
    """Return a caller's dictionary of tensors as `Conditions`, and any other condition as it is."""
    return Conditions(dict(value)) if isinstance(value, Mapping) else value


def drop_condition(labels: Condition, rows: Tensor | None = None) -> Condition:
    """Return `labels` with no condition in the `rows` of a mask, or in all rows, as guidance needs it."""
    if isinstance(labels := as_condition(labels), Conditions):
        return Conditions(labels.tensors, True if rows is None else rows)  # a null condition may keep some of them
    return None if labels is None or rows is None else labels.masked_fill(rows, -1)
