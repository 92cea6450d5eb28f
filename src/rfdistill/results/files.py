"""The top-level records of results.json, and the functions that read and write that file."""

from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from rfdistill.errors import UserError, require
from rfdistill.results.details import CommandDetails
from rfdistill.results.methods import ORIGINAL
from rfdistill.results.protocol import RunProtocol, SampleProtocol, StudyProtocol
from rfdistill.results.record import StoredRecord
from rfdistill.results.rows import REFERENCE_COLUMNS, SETTING_COLUMNS, Floor, Row, SampleRow
from rfdistill.results.selection import filter_rows, get_column, group_rows
from rfdistill.storage import atomic
from rfdistill.storage.formats import read_versioned

RESULTS = "results.json"
RUN_MANIFEST = "run.json"

R = TypeVar("R", bound=StoredRecord)
StudyRow = dict[str, Any]  # a plain mapping, since each linear study has different columns


class Headline(StoredRecord):
    """The evaluation setting (sampler, sample count, features, reference split) of a run's main table and summary."""

    nfe: int
    samples: int
    features: str
    sampler: str = "euler"
    shift: float = 1.0
    guidance: float = 1.0
    start: float = 0.0
    against: str = "test"


class Results(CommandDetails):
    """The results.json of `run`, `train`, `probe` or `improve`. `exported` names the method that is in `model/`."""

    format_version: int
    command: str
    exported: str
    headline: Headline
    protocol: RunProtocol
    rows: list[Row]
    floors: list[Floor]
    warnings: list[str]

    @property
    def setting_columns(self) -> tuple[str, ...]:
        """The columns in which rows must agree to belong in one table. `improve` compares samplers at equal calls."""
        if self.improve and self.improve.judges:
            return (*REFERENCE_COLUMNS, "call_budget", "guidance")
        return SETTING_COLUMNS

    def headline_rows(self, features: str | None = None) -> dict[str, Row]:
        """Return each method's row in the headline setting, or in that setting with other `features`."""
        headline = {**self.headline.model_dump(), "features": features or self.headline.features}
        teachers = filter_rows(self.rows, method="teacher", **headline)
        if not teachers:
            return {}
        setting = {key: get_column(teachers[0], key) for key in self.setting_columns}
        owners = filter_rows(self.rows, **{key: setting[key] for key in REFERENCE_COLUMNS})
        owners = [row for row in owners if row.method == ORIGINAL]
        by_method = group_rows([*owners, *filter_rows(self.rows, **setting)], "method")
        # A method's first row is from the run itself, and any other is from evaluate.
        return {method: rows[0] for (method,), rows in by_method.items()} | {"teacher": teachers[0]}


class SampleResults(StoredRecord):
    """The results.json of `score`, which scores a set of samples that was generated elsewhere."""

    format_version: int
    command: str
    protocol: SampleProtocol
    rows: list[SampleRow]
    floors: list[Floor]
    warnings: list[str]


class StudyResults(StoredRecord):
    """The results.json of a `linear` study. `clouds` holds named sets of points for its scatter plots."""

    format_version: int
    command: str
    protocol: StudyProtocol
    rows: list[StudyRow]
    clouds: dict[str, list[list[float]]]


def read_command(folder: Path) -> str:
    """Return the name of the command that wrote the results.json in `folder`."""
    return str(_read_json(folder).get("command"))


def read_results(folder: Path) -> Results:
    """Read the results.json of a finished `run`, `train`, `probe` or `improve`."""
    return _read_record(Results, folder)


def read_sample_results(folder: Path) -> SampleResults:
    """Read the results.json that `score` wrote in `folder`."""
    return _read_record(SampleResults, folder)


def read_study_results(folder: Path) -> StudyResults:
    """Read the results.json that `linear` wrote in `folder`."""
    return _read_record(StudyResults, folder)


def write_results(folder: Path, results: Results | SampleResults | StudyResults) -> None:
    """Write results.json atomically. That file marks the run as finished, so write it after all the others."""
    atomic.write_json(folder / RESULTS, results.to_json_dict())


def _read_json(folder: Path) -> dict[str, Any]:
    """Return the contents of the results.json in `folder`, or raise a `UserError` if no run has finished there."""
    require(
        (folder / RESULTS).is_file(),
        f"{folder} holds no finished run: give a folder with {RESULTS}, or repeat the command that started it.",
    )
    return read_versioned(folder / RESULTS)


def _read_record(record_type: type[R], folder: Path) -> R:
    """Read the results.json in `folder` as a `record_type`, or raise a `UserError` that names an invalid field."""
    try:
        return record_type.model_validate(_read_json(folder))
    except ValidationError as error:
        field = ".".join(map(str, error.errors()[0]["loc"]))
        raise UserError(f"{folder / RESULTS} has no valid {field}: restore the file.") from error
