"""How a run's scores came about."""

from typing import Any

from rfdistill.results.record import StoredRecord


class DataProtocol(StoredRecord):
    name: str
    digest: str
    shape: list[int]
    classes: list[str] | None
    splits: dict[str, int]
    split_rule: str
    notes: list[str]
    depth: str = "8 bits"
    test_risk_from: str = "test"


class ReferenceProtocol(StoredRecord):
    split: str
    images: int
    digest: str


class TeacherProtocol(StoredRecord):
    origin: str
    parameters: int
    conditional: bool
    convention: str
    time_scale: float
    network: str = "UNet2DModel"
    prediction: str = "velocity"
    min_gap: float = 0.05
    null_class: int | str | None = None
    pixels: Any = (-1, 1)
    latent_scale: float | None = None


class _Scored(StoredRecord):
    """`settings` are those that decide the numbers, under their dotted keys."""

    data: DataProtocol
    reference: ReferenceProtocol
    uncertainty: str
    metrics: str = ""
    cautions: tuple[str, ...] = ()
    precision: dict[str, str]
    settings: dict[str, Any]
    versions: dict[str, str]
    hardware: dict[str, str | int]


class RunProtocol(_Scored):
    teacher: TeacherProtocol
    sampler: str
    ema: str
    selection: str
    seeds: dict[str, int]


class SampleProtocol(_Scored):
    samples: dict[str, str | int]


class StudyProtocol(StoredRecord):
    study: dict[str, Any]
    seeds: list[int]
    precision: str
    versions: dict[str, str]
    hardware: str
