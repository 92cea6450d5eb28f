"""What a command's stages hand over to be scored, exported and reported."""

from rfdistill.results.details import CommandDetails
from rfdistill.results.methods import Method
from rfdistill.results.record import StoredRecord

OUTCOME_STAGE = "outcome"  # the name of the stage that stores the `Outcome`


class Outcome(StoredRecord):
    """The result of a command's stages: the `methods` to score, and the name of the one to export to `model/`.

    `tuned` says that the exported method was optimised for one particular sampling. `details` become fields of
    results.json. `further_features` names, by method, extractors whose scores the command reports outside the rows.
    `nfe` is the number of steps that `eval.nfe=auto` stands for.
    """

    methods: list[Method]
    exported: str
    details: CommandDetails = CommandDetails()
    tuned: bool = False
    further_features: dict[str, list[str]] = {}  # noqa: RUF012
    nfe: int | None = None

    @property
    def exported_method(self) -> Method:
        return next(method for method in self.methods if method.name == self.exported)
