"""The rows of results.json: scores, each with the setting that it was measured in."""

from dataclasses import replace

from rfdistill.flow.linear_solver import LinearSolver
from rfdistill.flow.sampling import Sampling
from rfdistill.results.record import StoredRecord

SIGNIFICANT_STDERRS = 2.0  # a change of more standard errors than this is beyond noise
VALUES, SLICED = "values", "sliced"  # the judges of samples that are no images. The second's `fd` is no FD
ENERGY, METRIC = "energy", "metric"  # the scores beside FD: that of the conditions, and the user's own
STATISTICS = "statistics"  # stands for the split where samples are scored against a file of statistics

# Rows that agree in these were measured the same way and may be compared.
REFERENCE_COLUMNS = ("features", "samples", "features_digest", "against", "reference")
SAMPLING_COLUMNS = ("nfe", "sampler", "shift", "guidance", "start")
SETTING_COLUMNS = (*REFERENCE_COLUMNS, *SAMPLING_COLUMNS)
_OPTIONAL_SCORES = (ENERGY, "fit", "variety", METRIC)


def is_beyond_noise(change: float, stderr: float) -> bool:
    """Return whether `change`, of either sign, is larger than `SIGNIFICANT_STDERRS` standard errors."""
    return abs(change) > SIGNIFICANT_STDERRS * stderr


class Scores(StoredRecord):
    """FD, KID, precision and recall of `samples` images against `reference` real ones, in one extractor's features.

    `against` names the split that the reference images come from. It is `STATISTICS` if only their features' mean and
    covariance were given: then `reference` is 0, and the scores that need images are None.
    """

    features: str
    features_digest: str
    is_fid: bool
    samples: int
    reference: int
    against: str = "test"
    fd: float
    kid: float | None
    precision: float | None
    recall: float | None

    @property
    def fd_name(self) -> str:
        """The name to show for this FD: "FID", "Feature-FD", "FD (<features>)", or that of what stands in for one."""
        if self.features == SLICED:
            return "sliced W₂²"
        if self.is_fid:
            return "FID"
        return "Feature-FD" if self.features == "classifier" else f"FD ({self.features})"


class Floor(Scores):
    """The scores of real images from outside the reference set: what a perfect model would get at this sample size.

    `images` counts them, and is below `samples` when there are too few.
    """

    kid: float
    precision: float
    recall: float
    images: int


class SampleRow(Scores):
    """The scores of one set of samples, with the standard errors of its FD, and the FD of real images (`fd_floor`).

    `fd_stderr` covers the sampling noise, and `fd_total_stderr` the choice of reference images too.
    """

    method: str
    network_calls: int | None
    fd_stderr: float
    fd_total_stderr: float | None = None
    fd_floor: float | None

    @property
    def stderr(self) -> float:
        """The standard error of FD: the total if it was recorded, else that from the sampling noise alone."""
        return self.fd_total_stderr or self.fd_stderr


class Row(SampleRow):
    """The scores and test risk of one method under one sampling, in one extractor's features.

    `fd_change` is its FD minus that of `teacher`, and `fd_vs_best` its FD minus that of `best_sampler`. A model with
    labels has an `energy` score in these features. For other conditions, that score and its clues `fit` and `variety`
    do not depend on the features, and nor does the user's `metric`.
    """

    kid: float
    precision: float
    recall: float
    fd_floor: float
    scale: float
    xi: float | None
    nfe: int
    network_calls: int
    risk: float | None  # `improve` measures it only if asked to
    accuracy: float | None
    confidence: float | None
    dtype: str
    fd_change: float
    fd_change_stderr: float
    fd_change_total_stderr: float | None = None
    fd_vs_best: float | None = None
    fd_vs_best_stderr: float | None = None
    sampler: str = "euler"
    shift: float = 1.0
    guidance: float = 1.0
    start: float = 0.0
    solver: LinearSolver | None = None
    is_folded: bool = False
    fit: float | None = None
    fit_stderr: float | None = None
    variety: float | None = None
    variety_stderr: float | None = None
    energy: float | None = None
    energy_stderr: float | None = None
    metric: float | None = None
    metric_stderr: float | None = None

    @property
    def change_stderr(self) -> float:
        """The standard error of `fd_change`: the total if it was recorded, else that from the sampling noise alone."""
        return self.fd_change_total_stderr or self.fd_change_stderr

    @property
    def sampling(self) -> Sampling:
        """The sampler, steps, shift, guidance and start with which this row was sampled."""
        return Sampling(self.nfe, self.sampler, self.shift, self.guidance, self.start, self.solver, self.is_folded)

    @property
    def call_budget(self) -> int:
        """The calls that its sampling may make. `network_calls` can be lower, as when guidance skips some times."""
        return self.network_calls if self.sampling.adaptive else replace(self.sampling, is_folded=False).calls

    def to_columns(self) -> dict[str, object]:
        """Return every field that fits a cell of a table, by name, with `method` first."""
        absent = [name + end for name in _OPTIONAL_SCORES if getattr(self, name) is None for end in ("", "_stderr")]
        return {"method": self.method, **self.model_dump(exclude={"solver", "is_folded", *absent})}
