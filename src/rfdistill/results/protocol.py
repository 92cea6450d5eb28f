"""The `protocol` block of results.json, which records how the scores were measured."""

from typing import Any

from rfdistill.results.record import StoredRecord


class DataProtocol(StoredRecord):
    """Records which data set a run used, and how it was split. `splits` counts the images in each split."""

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
    """Records which real images the samples were scored against: their split, count and content digest."""

    split: str
    images: int
    digest: str


class TeacherProtocol(StoredRecord):
    """Records the teacher's origin ("loaded" or "trained"), its size, and its conventions for inputs and output.

    `call_function` is the name, without its file, of the user's function through which the network is called, if any.
    """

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
    guidance_channels: int | None = None
    guidance_interval: list[float] | None = None
    guidance_per_step: bool | None = None
    call_function: str | None = None
    schedule: str = "linear"
    timesteps: int = 1000
    clip: float | None = None
    clip_quantile: float | None = None
    conditions: dict[str, list[int]] | None = None  # the shape of one row of each
    library: str | None = None  # whose own loader and loop run the export, if any do
    pipeline_options: dict[str, Any] | None = None  # that a text-to-image pipeline is called with
    revision: str | None = None  # of a model from the Hugging Face Hub


class _ScoringProtocol(StoredRecord):
    """The fields that all protocols of image scores share: data, reference images, software and hardware.

    `settings` holds the settings that decide the numbers, under their dotted keys. `cautions` are warnings about small
    sample or reference sets.
    """

    data: DataProtocol
    reference: ReferenceProtocol
    uncertainty: str
    metrics: str = ""
    cautions: tuple[str, ...] = ()
    precision: dict[str, str]
    settings: dict[str, Any]
    versions: dict[str, str]
    hardware: dict[str, str | int]


class RunProtocol(_ScoringProtocol):
    """Records how a run's scores were measured: the shared fields, and its teacher, sampler and seeds."""

    teacher: TeacherProtocol
    sampler: str
    ema: str
    selection: str
    seeds: dict[str, int]


class SampleProtocol(_ScoringProtocol):
    """Records how `score` measured samples that were generated elsewhere. `samples` describes them."""

    samples: dict[str, str | int]


class StudyProtocol(StoredRecord):
    """Records how a linear study was run: its settings, seeds, software and hardware."""

    study: dict[str, Any]
    seeds: list[int]
    precision: str
    versions: dict[str, str]
    hardware: str
