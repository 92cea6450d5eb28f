"""What each command finds beside its rows."""

from rfdistill.results.record import Record

BY_CHANCE = 0.05  # the `share` of held-out images, in `Closeness`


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


class SamplerTrial(Record):
    sampler: str
    nfe: int
    shift: float
    fd: dict[str, float]


class Judged(Record):
    before: float
    after: float
    stderr: float


class Confirmation(Record):
    """The candidate against the teacher, on `images` validation images that the search never saw.

    The first three are in the first judge's features, with the sampling noise alone. `gain` is the geometric mean over
    the `judges` of the ratio of the FDs. `images_needed` is set when a gain may be there, and cannot be told.
    """

    teacher_fd: float
    fd: float
    fd_change_stderr: float
    accepted: bool
    images: int | None = None
    gain: float | None = None
    gain_stderr: float | None = None
    judges: dict[str, Judged] | None = None
    images_needed: int | None = None


class Closeness(Record):
    """`distance` to the nearest training image, over test images' own; `share` of samples that look like copies."""

    distance: float
    share: float
    share_stderr: float


class CurveRow(Record):
    """The teacher at another number of calls, scored as the rows are."""

    method: str
    features: str
    network_calls: int
    nfe: int
    sampler: str
    shift: float
    guidance: float
    fd: float
    stderr: float
    vs_improved_stderr: float
    recall: float


class ImproveDetails(Record):
    """`features` steered the search. The `judges` chose the teacher's best sampler, and confirmed the result."""

    features: str
    accepted: bool
    candidate: str | None
    xi: dict[str, float]
    confirmation: Confirmation | None
    trials: list[Trial]
    costs: list[Cost]
    budget: int | None = None
    corrections: list[str] | None = None
    judges: list[str] | None = None
    sampler_fixed: bool = True
    samplers: list[SamplerTrial] | None = None
    copying: dict[str, Closeness] | None = None
    curve: list[CurveRow] | None = None


class Details(Record):
    """`rescale` is the scalar c of the method `rescaled`."""

    mixing: MixingDetails | None = None
    rescale: float | None = None
    improve: ImproveDetails | None = None
    probe: ProbeDetails | None = None
