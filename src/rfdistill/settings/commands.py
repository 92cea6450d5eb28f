"""The settings of the commands that train no network."""

from dataclasses import dataclass
from typing import Any

from rfdistill.settings.checks import MAX_SAMPLES, MAX_STEPS, check_at_least, check_count, check_one_of
from rfdistill.settings.experiment import ACCELERATORS, PRECISIONS, ExperimentSettings, LoggerSettings


@dataclass
class SampleSettings:
    """The settings of the `sample` command. `configs/sample.yaml` explains each key."""

    model: str
    n: int
    nfe: int | None
    labels: list[int] | None
    seed: int
    out: str
    batch_size: int
    accelerator: str
    precision: str = "32"
    sampler: str | None = None
    shift: float | None = None
    guidance: float | None = None
    network: str | None = None
    args: Any = None
    grid: bool = True
    format: str = "png"
    call: str | None = None
    start: float | None = None
    conditions: str | None = None
    teacher: dict[str, Any] | None = None
    shape: list[int] | None = None

    def __post_init__(self) -> None:
        """Raise `UserError`, naming the config key, for a value that is out of range or fits no other setting."""
        check_count("n", self.n, 1, MAX_SAMPLES)
        check_count("nfe", self.nfe, 1, MAX_STEPS)
        check_at_least("batch_size", self.batch_size, 1)
        check_one_of("format", self.format, ("png", "npz"))
        check_one_of("accelerator", self.accelerator, ACCELERATORS)
        check_one_of("precision", self.precision, PRECISIONS)


@dataclass(kw_only=True)
class ScoreSettings(ExperimentSettings):
    """The settings of the `score` command: which images to score, and how to read them.

    It has an experiment's settings too, so that one preset means one protocol in every command.
    """

    samples: str
    bits: int | None
    range: list[float] | None
    calls: int | None


@dataclass
class ReportSettings:
    """The settings of the `report` command: the folder to search for runs, and the folder to write to."""

    runs: str
    out: str | None


@dataclass
class DashboardSettings:
    """The settings of the `dashboard` command: the Weights & Biases project to save the dashboard to."""

    entity: str
    project: str


@dataclass
class LinearSettings:
    """The settings of the `linear` command, which repeats `study` for `seeds` seeds, counting from `seed`."""

    study: dict[str, Any]
    seed: int
    seeds: int
    out: str
    logger: LoggerSettings

    def __post_init__(self) -> None:
        """Raise `UserError`, naming the config key, for a value that is out of range or fits no other setting."""
        check_at_least("seeds", self.seeds, 1)
