"""results.json: what it holds, and reading and writing it."""

from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from rfdistill.errors import UserError, require
from rfdistill.results.details import CommandDetails
from rfdistill.results.protocol import RunProtocol, SampleProtocol, StudyProtocol
from rfdistill.results.record import StoredRecord
from rfdistill.results.rows import REFERENCE_COLUMNS, SETTING_COLUMNS, Floor, Row, SampleRow
from rfdistill.results.selection import filter_rows, get_column, group_rows
from rfdistill.storage import atomic
from rfdistill.storage.formats import read_versioned

RESULTS = "results.json"
RUN_MANIFEST = "run.json"

R = TypeVar("R", bound=StoredRecord)
StudyRow = dict[str, Any]  # a row of a linear study, each of which has columns of its own


class Headline(StoredRecord):
    """The setting that a run is summed up by."""

    nfe: int
    samples: int
    features: str
    sampler: str = "euler"
    shift: float = 1.0
    guidance: float = 1.0
    against: str = "test"


class Results(CommandDetails):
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
        """Rows that agree in these belong in one table. `improve` compares samplers at equal calls."""
        return (
            (*REFERENCE_COLUMNS, "network_calls", "guidance")
            if self.improve and self.improve.judges
            else SETTING_COLUMNS
        )

    def headline_rows(self, features: str | None = None) -> dict[str, Row]:
        """Method → its row in the headline's setting, or in the same with other `features`."""
        wanted = {**self.headline.model_dump(), "features": features or self.headline.features}
        teachers = filter_rows(self.rows, method="teacher", **wanted)
        rows = (
            filter_rows(self.rows, **{key: get_column(teachers[0], key) for key in self.setting_columns})
            if teachers
            else []
        )
        # A method's first row is the run's own, and any other is from evaluate.
        return {method: own[0] for (method,), own in group_rows(rows, "method").items()} | {
            t.method: t for t in teachers[:1]
        }


class SampleResults(StoredRecord):
    format_version: int
    command: str
    protocol: SampleProtocol
    rows: list[SampleRow]
    floors: list[Floor]
    warnings: list[str]


class StudyResults(StoredRecord):
    format_version: int
    command: str
    protocol: StudyProtocol
    rows: list[StudyRow]
    clouds: dict[str, list[list[float]]]


def read_command(folder: Path) -> str:
    return str(_finished(folder).get("command"))


def read_results(folder: Path) -> Results:
    return _read(Results, folder)


def read_sample_results(folder: Path) -> SampleResults:
    return _read(SampleResults, folder)


def read_study_results(folder: Path) -> StudyResults:
    return _read(StudyResults, folder)


def write_results(folder: Path, results: Results | SampleResults | StudyResults) -> None:
    """This marks the run as finished, so it comes last."""
    atomic.write_json(folder / RESULTS, results.to_json_dict())


def _finished(folder: Path) -> dict[str, Any]:
    require(
        (folder / RESULTS).is_file(),
        f"{folder} holds no finished run: give a folder with {RESULTS}, or repeat the command that started it.",
    )
    return read_versioned(folder / RESULTS)


def _read(kind: type[R], folder: Path) -> R:
    try:
        return kind.model_validate(_finished(folder))
    except ValidationError as error:
        field = ".".join(map(str, error.errors()[0]["loc"]))
        raise UserError(f"{folder / RESULTS} has no valid {field}: restore the file.") from error
