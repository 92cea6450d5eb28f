"""What a command's own stages hand over to be scored, exported and reported."""

from rfdistill.flow.fields import Weights
from rfdistill.results.details import Details
from rfdistill.results.record import Record

OUTCOME = "outcome"  # the stage that holds it


class Method(Record):
    """A row of the table: a weighted sum of the run's networks."""

    name: str
    weights: Weights
    xi: float | None = None


class Outcome(Record):
    """`exported` names the method that becomes `model/`. `details` become fields of results.json."""

    methods: list[Method]
    exported: str
    details: Details = Details()

    @property
    def exported_method(self) -> Method:
        return next(method for method in self.methods if method.name == self.exported)


def alone(name: str, network: str | None = None, xi: float | None = None) -> Method:
    """The method that is one network, by default that of the same name."""
    return Method(name=name, weights={network or name: [1.0]}, xi=xi)
