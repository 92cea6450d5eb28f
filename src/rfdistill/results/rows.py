"""Scores, each with the setting that it was measured in."""

from rfdistill.flow.sampling import Sampling
from rfdistill.results.record import Record

NOISE = 2.0  # standard errors

# Rows that agree in these were measured the same way and may be compared.
YARDSTICK = ("features", "samples", "features_digest")
SAMPLING = ("nfe", "sampler", "shift", "guidance")
SETTING = (*YARDSTICK, *SAMPLING)


def beyond_noise(change: float, stderr: float) -> bool:
    return abs(change) > NOISE * stderr


class Scores(Record):
    """`samples` images against `reference` real ones, in one feature space."""

    features: str
    features_digest: str
    is_fid: bool
    samples: int
    reference: int
    fd: float
    kid: float
    precision: float
    recall: float

    @property
    def fd_name(self) -> str:
        if self.is_fid:
            return "FID"
        return "Feature-FD" if self.features == "classifier" else f"FD ({self.features})"


class Floor(Scores):
    """What real training images score. `images` is below `samples` when there are too few."""

    images: int


class Row(Scores):
    """One method in one setting. `fd_change` is its paired difference from the teacher."""

    method: str
    scale: float
    xi: float | None
    nfe: int
    network_calls: int
    risk: float
    accuracy: float | None
    confidence: float | None
    dtype: str
    fd_stderr: float
    fd_change: float
    fd_change_stderr: float
    fd_floor: float
    sampler: str = "euler"
    shift: float = 1.0
    guidance: float = 1.0

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.nfe, self.sampler, self.shift, self.guidance)

    def columns(self) -> dict[str, object]:
        """Every field, the method first."""
        return {"method": self.method, **self.model_dump()}
