"""The settings of the commands that work on a network. Defaults and their meaning are in `configs/`."""

from dataclasses import dataclass
from typing import Any

from rfdistill.errors import require
from rfdistill.settings.checks import (
    MAX_SAMPLES,
    MAX_SCORED,
    MAX_STEPS,
    check_at_least,
    check_count,
    check_fraction,
    check_one_of,
    check_positive,
)
from rfdistill.settings.data import MIN_IMAGES, DataSettings
from rfdistill.settings.improve import ImproveSettings
from rfdistill.settings.recipe import TrainingRecipe
from rfdistill.settings.teacher import TeacherSettings

ACCELERATORS = ("auto", "cpu", "cuda", "gpu")
AUTO_STEPS = (1, 2, 4, 8, 16)  # that `eval.nfe=auto` tries with free samplers
PRECISIONS = ("auto", "32", "bf16", "16")
# These decide no result, only where and how fast a run goes. So they may change when it resumes,
# and do not name its folder.
OPERATIONAL_KEYS = (
    "name",
    "out",
    "cache",
    "logger",
    "data.max_pixels",
    "data.max_bytes",
    "trainer.accelerator",
    "trainer.devices",
    "trainer.nodes",
    "trainer.compile",
    "trainer.log_every",
    "trainer.checkpoint_seconds",
    "trainer.accumulate",
    "trainer.profiler",
    "trainer.timeout_seconds",
    "mixing.checks",
    "eval.batch_size",
)


def names_code(features: str) -> bool:
    """Say whether an entry of `eval.features` is a function of the user's, as `file.py:name` or `module:name`."""
    return ":" in features and not features.startswith("timm/")


@dataclass(kw_only=True)
class StudentSettings(TrainingRecipe):
    """The `student` section of the config: how the student is initialised, scaled and trained."""

    lr: float | None  # type: ignore[assignment]  # unset, `run` measures one
    scale: float
    init: str
    interpolants: str
    lora: int | None = None

    def __post_init__(self) -> None:
        """Raise `UserError`, naming the config key, for a value that is out of range or fits no other setting."""
        self.validate("student")
        check_at_least("student.lora", self.lora, 1)
        require(
            not (self.lora and self.init == "scratch"),
            "student.lora adapts the teacher's weights, and student.init=scratch has none: leave one of them out.",
        )
        check_one_of("student.init", self.init, ("teacher", "scratch"))
        check_one_of("student.interpolants", self.interpolants, ("fixed", "fresh"))


@dataclass
class MixingSettings:
    """The `mixing` section of the config: the validation passes on which the mixing coefficient ξ is chosen."""

    points: int
    bins: int
    grid: int | None
    checks: int

    def __post_init__(self) -> None:
        """Raise `UserError`, naming the config key, for a value that is out of range or fits no other setting."""
        check_count("mixing.points", self.points, 2, MAX_SCORED)
        check_count("mixing.bins", self.bins, 1, MAX_STEPS)
        check_count("mixing.grid", self.grid, 1, MAX_STEPS)
        check_at_least("mixing.checks", self.checks, 0)


@dataclass
class TrainerSettings:
    """The `trainer` section of the config: the hardware, batch size and checkpointing of every training stage."""

    batch_size: int
    clip: float
    accelerator: str
    devices: int | None
    nodes: int | None
    precision: str
    compile: bool | None
    checkpoint_seconds: float
    log_every: int
    accumulate: int = 1
    profiler: str | None = None
    timeout_seconds: float = 1800.0

    def __post_init__(self) -> None:
        """Raise `UserError`, naming the config key, for a value that is out of range or fits no other setting."""
        if self.profiler is not None:
            check_one_of("trainer.profiler", self.profiler, ("simple", "advanced", "pytorch"))
        for key in ("batch_size", "devices", "nodes", "log_every", "accumulate"):
            check_count(f"trainer.{key}", getattr(self, key), 1, MAX_SCORED)
        check_positive("trainer.timeout_seconds", self.timeout_seconds)
        check_positive("trainer.clip", self.clip)
        check_at_least("trainer.checkpoint_seconds", self.checkpoint_seconds, 0)
        check_one_of("trainer.accelerator", self.accelerator, ACCELERATORS)
        check_one_of("trainer.precision", self.precision, PRECISIONS)


@dataclass
class EvalSettings:
    """The `eval` section of the config: how samples are generated, and what they are scored with and against.

    `nfe` counts sampler steps, each of which may take several network calls. For `improve` it may be "auto".
    """

    nfe: list[Any]
    samples: int
    features: list[str] | None
    methods: list[str] | None
    reference: int | None
    batch_size: int
    kid_subsets: int
    classifier_steps: int
    inception_weights: str | None
    sampler: list[str] | None = None
    shift: float | None = None
    guidance: float = 1.0
    against: str = "test"
    start: float | None = 0.0
    metric: str | None = None
    metric_margin: float | None = None

    @property
    def is_nfe_auto(self) -> bool:
        """Whether `improve` is to find the fewest steps that are as good as the original."""
        return self.nfe == ["auto"]

    def __post_init__(self) -> None:
        """Raise `UserError`, naming the config key, for a value that is out of range or fits no other setting."""
        check_one_of("eval.against", self.against, ("test", "train"))
        require(self.sampler != [], "eval.sampler is empty: give one, as in eval.sampler=euler.")
        check_positive("eval.shift", 1 if self.shift is None else self.shift)
        check_fraction("eval.start", self.start or 0.0)
        check_at_least("eval.guidance", self.guidance, 0)
        require(self.nfe, "eval.nfe is empty: give at least one number of steps, as in eval.nfe=[16].")
        require(self.features != [], "eval.features is empty: give one, as in eval.features=[classifier].")
        if not self.is_nfe_auto:
            is_whole = all(isinstance(n, int | float) and not isinstance(n, bool) and n % 1 == 0 for n in self.nfe)
            require(is_whole, f"eval.nfe={self.nfe} is no number of steps: give whole numbers, or auto for improve.")
            self.nfe = [int(steps) for steps in self.nfe]
            for steps in self.nfe:
                check_count("eval.nfe", steps, 1, MAX_STEPS)
        check_at_least("eval.metric_margin", self.metric_margin, 0)
        check_count("eval.samples", self.samples, MIN_IMAGES, MAX_SCORED)
        check_at_least("eval.reference", self.reference, MIN_IMAGES)
        for key in ("batch_size", "kid_subsets", "classifier_steps"):
            check_count(f"eval.{key}", getattr(self, key), 1, MAX_SCORED)


@dataclass
class LoggerSettings:
    """The `logger` section of the config: whether metrics go to Weights & Biases, CSV files or nowhere."""

    name: str
    project: str = "rfdistill"
    entity: str | None = None
    group: str | None = None
    offline: bool = False
    log_model: bool = False
    timeout: float = 30.0
    real_images: bool = False

    def __post_init__(self) -> None:
        """Raise `UserError`, naming the config key, for a value that is out of range or fits no other setting."""
        check_one_of("logger", self.name, ("wandb", "csv", "none"))
        check_positive("logger.timeout", self.timeout)


@dataclass
class ProbeSettings:
    """The `probe` section of the config: the ridge penalties λ to try on the last layer, and how ξ is chosen."""

    images: int
    lams: list[float]
    lam: float | None
    xi: str

    def __post_init__(self) -> None:
        """Raise `UserError`, naming the config key, for a value that is out of range or fits no other setting."""
        check_count("probe.images", self.images, 1, MAX_SAMPLES)
        require(self.lams, "probe.lams is empty: give at least one penalty.")
        for lam in self.lams:
            check_positive("probe.lams", lam)
        if self.lam is not None:
            check_positive("probe.lam", self.lam)
        check_one_of("probe.xi", self.xi, ("validation", "gcv"))


@dataclass
class ExperimentSettings:
    """The whole config of the `run`, `train`, `improve` and `probe` commands."""

    name: str
    seed: int
    scale: float
    out: str
    cache: str
    data: DataSettings
    network: dict[str, Any]
    teacher: TeacherSettings
    student: StudentSettings
    mixing: MixingSettings
    trainer: TrainerSettings
    eval: EvalSettings
    logger: LoggerSettings
    improve: ImproveSettings | None = None
    probe: ProbeSettings | None = None
    callbacks: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        """Raise `UserError`, naming the config key, for a value that is out of range or fits no other setting."""
        check_positive("scale", self.scale)
        check_positive("student.scale", self.student.scale)
        require(self.improve or not self.eval.is_nfe_auto, "eval.nfe=auto is for improve: give a number of steps.")
