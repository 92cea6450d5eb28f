"""What a command's own stages hand over to be scored, exported and reported."""

from rfdistill.results.details import CommandDetails
from rfdistill.results.methods import Method
from rfdistill.results.record import StoredRecord

OUTCOME_STAGE = "outcome"  # the stage that holds it


class Outcome(StoredRecord):
    """`exported` names the method that becomes `model/`, which is `tuned` if it was made for its sampling.

    `details` become fields of results.json.
    """

    methods: list[Method]
    exported: str
    details: CommandDetails = CommandDetails()
    tuned: bool = False

    @property
    def exported_method(self) -> Method:
        return next(method for method in self.methods if method.name == self.exported)
