"""The settings of the commands that train no network."""

from dataclasses import dataclass
from typing import Any

from rfdistill.settings.checks import check_at_least, check_one_of
from rfdistill.settings.experiment import ACCELERATORS, PRECISIONS, ExperimentSettings, LoggerSettings


@dataclass
class SampleSettings:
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

    def __post_init__(self) -> None:
        for key in ("n", "nfe", "batch_size"):
            check_at_least(key, getattr(self, key), 1)
        check_one_of("format", self.format, ("png", "npz"))
        check_one_of("accelerator", self.accelerator, ACCELERATORS)
        check_one_of("precision", self.precision, PRECISIONS)


@dataclass(kw_only=True)
class ScoreSettings(ExperimentSettings):
    """It composes as the other commands do, so that one preset means one protocol."""

    samples: str
    bits: int | None
    range: list[float] | None
    calls: int | None


@dataclass
class ReportSettings:
    runs: str
    out: str | None


@dataclass
class DashboardSettings:
    entity: str
    project: str


@dataclass
class LinearSettings:
    study: dict[str, Any]
    seed: int
    seeds: int
    out: str
    logger: LoggerSettings

    def __post_init__(self) -> None:
        check_at_least("seeds", self.seeds, 1)
