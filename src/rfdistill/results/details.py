"""What each command finds beside its rows."""

from rfdistill.results.record import StoredRecord

HELD_OUT_COPY_SHARE = 0.05  # the `share` of held-out images, in `Closeness`


class TimeBin(StoredRecord):
    t: float
    xi: float
    R: float
    R_pd: float
    R_sd: float


class CurvePoint(StoredRecord):
    xi: float
    risk: float


class MixingDetails(StoredRecord):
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


class PathPoint(StoredRecord):
    lam: float
    method: str
    xi: float
    risk: float
    validation_risk: float


class ProbeFit(StoredRecord):
    lam: float
    xi: float
    xi_from: str
    features: int
    path: list[PathPoint]
    original_risk: float


class ProbeDetails(ProbeFit):
    risk_change: float
    risk_change_stderr: float


class SearchTrial(StoredRecord):
    search: str
    xi: float | None
    fd: float


class StageCost(StoredRecord):
    """`passes` counts forward passes of one image; a backward pass is two."""

    stage: str
    passes: int
    seconds: float


class SamplerTrial(StoredRecord):
    sampler: str
    nfe: int
    shift: float
    fd: dict[str, float]


class FdChange(StoredRecord):
    before: float
    after: float
    stderr: float


class Confirmation(StoredRecord):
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
    judges: dict[str, FdChange] | None = None
    images_needed: int | None = None


class CopyingScores(StoredRecord):
    """`distance` to the nearest training image, over test images' own; `share` of samples that look like copies."""

    distance: float
    share: float
    share_stderr: float


class CurveRow(StoredRecord):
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


class ImproveDetails(StoredRecord):
    """`features` steered the search. The `judges` chose the teacher's best sampler, and confirmed the result."""

    features: str
    accepted: bool
    candidate: str | None
    xi: dict[str, float]
    confirmation: Confirmation | None
    trials: list[SearchTrial]
    costs: list[StageCost]
    budget: int | None = None
    corrections: list[str] | None = None
    judges: list[str] | None = None
    sampler_fixed: bool = True
    samplers: list[SamplerTrial] | None = None
    copying: dict[str, CopyingScores] | None = None
    curve: list[CurveRow] | None = None


class CommandDetails(StoredRecord):
    """`rescale` is the scalar c of the method `rescaled`."""

    mixing: MixingDetails | None = None
    rescale: float | None = None
    improve: ImproveDetails | None = None
    probe: ProbeDetails | None = None
