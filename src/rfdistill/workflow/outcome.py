"""What a command's own stages hand over to be scored, exported and reported."""

from dataclasses import dataclass, field
from typing import Any

from rfdistill.flow.fields import Weights


@dataclass(frozen=True)
class Method:
    """A row of the table: a weighted sum of the run's networks."""

    name: str
    weights: Weights
    xi: float | None = None


@dataclass(frozen=True)
class Outcome:
    """`exported` names the method that becomes `model/`. `details` become fields of results.json."""

    methods: list[Method]
    exported: str
    details: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Outcome":
        return cls([Method(**method) for method in record["methods"]], record["exported"], record["details"])

    @property
    def networks(self) -> list[str]:
        return sorted({name for method in self.methods for name in method.weights})

    @property
    def exported_weights(self) -> Weights:
        return next(method.weights for method in self.methods if method.name == self.exported)


TEACHER = Method("teacher", {"teacher": [1.0]})
