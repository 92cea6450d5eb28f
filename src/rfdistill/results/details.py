"""What each command finds beside its rows."""

from rfdistill.results.record import Record


class TimeBin(Record):
    t: float
    xi: float
    R: float
    R_pd: float
    R_sd: float


class CurvePoint(Record):
    xi: float
    risk: float


class MixingDetails(Record):
    """The validation risk of v + ξ(v_pd − v), which is R − 2ξA + ξ²D."""

    xi: float
    xi_stderr: float | None
    has_direction: bool
    R: float
    R_pd: float
    C: float
    D: float
    A: float
    R_sd: float
    images: int
    xi_by_time: list[float]
    by_time: list[TimeBin]
    curve: list[CurvePoint]
    grid: int | None = None


class PathPoint(Record):
    lam: float
    method: str
    xi: float
    risk: float
    validation_risk: float


class ProbeFit(Record):
    lam: float
    xi: float
    xi_from: str
    features: int
    path: list[PathPoint]
    original_risk: float


class ProbeDetails(ProbeFit):
    risk_change: float
    risk_change_stderr: float


class Trial(Record):
    search: str
    xi: float | None
    fd: float


class Cost(Record):
    """`passes` counts forward passes of one image; a backward pass is two."""

    stage: str
    passes: int
    seconds: float


class Confirmation(Record):
    teacher_fd: float
    fd: float
    fd_change_stderr: float
    accepted: bool


class ImproveDetails(Record):
    features: str
    accepted: bool
    candidate: str | None
    xi: dict[str, float]
    confirmation: Confirmation | None
    trials: list[Trial]
    costs: list[Cost]


class Details(Record):
    """`rescale` is the scalar c of the method `rescaled`."""

    mixing: MixingDetails | None = None
    rescale: float | None = None
    improve: ImproveDetails | None = None
    probe: ProbeDetails | None = None
