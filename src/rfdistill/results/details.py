"""The blocks of results.json that are specific to a command: `mixing` (run), `probe` and `improve`."""

from typing import Any

from rfdistill.results.record import StoredRecord

PATH_DISTANCE = "paths"  # stands for the features of a search that the paired distance steers
JUDGES = "judges"  # stands for the features of a search that the judges' mean FD steers
JUDGE_NOISE = 0.05  # the deviation, for pixels in [−1, 1], of the noise through which a gain must still show
HELD_OUT_COPY_SHARE = 0.05  # the `CopyingScores.share` that held-out images have, by construction


class TimeBin(StoredRecord):
    """The optimal ξ in the time bin centred on `t`, and the risks there of the teacher, the student and the mixture.

    Those are `R`, `R_pd` and `R_sd`. The mixture is that of the overall ξ, not of this bin's.
    """

    t: float
    xi: float
    R: float
    R_pd: float
    R_sd: float


class CurvePoint(StoredRecord):
    """The validation risk of the mixture of teacher and student at one value of ξ."""

    xi: float
    risk: float


class MixingDetails(StoredRecord):
    """The stored `RiskCurve`: the validation risk R − 2ξA + ξ²D of the mixture v + ξ(v_pd − v), and its optimal ξ.

    `R`, `R_pd` and `R_sd` are the risks of the teacher, the student and the optimal mixture. `grid` is K if the times
    came from the K-step Euler grid.
    """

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
    """The test and validation risks of one way to refit the last layer (`method`), at the ridge penalty `lam`."""

    lam: float
    method: str
    xi: float
    risk: float
    validation_risk: float


class ProbeFit(StoredRecord):
    """The result of refitting the last layer by self-distilled ridge regression: the chosen penalty `lam` and ξ.

    `xi_from` says whether ξ came from validation data or GCV. `features` counts the layer's inputs, `path` has every
    penalty that was tried, and `original_risk` is the test risk of the layer as it was.
    """

    lam: float
    xi: float
    xi_from: str
    features: int
    path: list[PathPoint]
    original_risk: float


class ProbeDetails(ProbeFit):
    """The `probe` block of results.json: the fit, and the refitted network's test risk minus the teacher's."""

    risk_change: float
    risk_change_stderr: float


class SearchTrial(StoredRecord):
    """One candidate that `improve` scored: the `search` that it was part of, its ξ if it has one, and its FD.

    Where the search's features are `PATH_DISTANCE`, `fd` holds that distance.
    """

    search: str
    xi: float | None
    fd: float


class StageCost(StoredRecord):
    """The compute that one stage of `improve` used. `passes` counts forward passes of one image; a backward is two."""

    stage: str
    passes: int
    seconds: float


class SamplerTrial(StoredRecord):
    """One sampler that was tried on the teacher, with its paired `distance` to the teacher's many-step samples.

    `fd` has its FD in each feature extractor's features if it was among the finalists, and is empty otherwise.
    """

    sampler: str
    nfe: int
    shift: float
    fd: dict[str, float]
    start: float = 0.0
    distance: float | None = None


class FdChange(StoredRecord):
    """A judge's FD or the paired distance, `before` and `after` a correction, and the change's standard error."""

    before: float
    after: float
    stderr: float


class GainTest(StoredRecord):
    """The test of one of `improve`'s candidates against the teacher, on validation images that the search never saw.

    `teacher_fd`, `fd` and `fd_change_stderr` are in the first judge's features, and that error covers the sampling
    noise alone. `gain` is the candidate's FD over the teacher's, as a geometric mean over the `judges`. It counts
    beyond `stderrs` standard errors. `images` counts the images used. `images_needed` is set when a gain may be there,
    but takes that many validation images to confirm.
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
    stderrs: float | None = None


class Confirmation(GainTest):
    """A candidate's test, with the same one `with_noise` on all images. To be `accepted`, it must pass both.

    Where the samples are too few for FD, `distance` has the paired distance to the teacher's many-step samples, over
    `paths` of them. If the candidate is `accepted` then, only that it is nearer to them has been confirmed.
    For a model with conditions, `conditions` has their scores, and `losses` names those that refuse the candidate.
    """

    with_noise: GainTest | None = None
    distance: FdChange | None = None
    paths: int | None = None
    conditions: dict[str, FdChange] | None = None
    losses: list[str] | None = None


class CopyingScores(StoredRecord):
    """Two measures of whether a method's samples copy training images.

    `distance` is their median distance to the nearest training image, over that of held-out images. `share` is the
    fraction of them that look like copies.
    """

    distance: float
    share: float
    share_stderr: float


class CurveRow(StoredRecord):
    """One point of the teacher's curve of FD against network calls, scored on test images as the main rows are.

    `vs_improved_stderr` is the standard error of this FD minus the improved network's.
    """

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
    start: float = 0.0
    recall: float


class ImproveDetails(StoredRecord):
    """The `improve` block of results.json: what was searched, what it cost, and whether the result was accepted.

    `features` names what steered the search. The `judges` chose the teacher's best sampler and confirmed the result.
    `candidate` names the correction that the `confirmation` is of, or is None if none beat the teacher.
    `sampler_fixed` says that the user set the sampler. `ranking` has the samplers that the paired distance ranked, and
    `samplers` the finalists. `reduced` has the settings that were lowered from their defaults to save time.

    `trained_on` has the features of matching, and `independent_judges` those judges that are unlike all of them.
    `added_judge` is one that the run added for want of such. `left_out` has the corrections that made the samples
    worse, and `rejected` the candidates that failed their confirmation. `with_noise` has each judge's test FD for the
    best sampler and the improved model, with noise on all images.
    """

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
    ranking: list[SamplerTrial] | None = None
    copying: dict[str, CopyingScores] | None = None
    curve: list[CurveRow] | None = None
    reduced: dict[str, Any] | None = None
    trained_on: list[str] | None = None
    independent_judges: list[str] | None = None
    added_judge: str | None = None
    left_out: list[str] | None = None
    rejected: list[str] | None = None
    with_noise: dict[str, FdChange] | None = None


class CommandDetails(StoredRecord):
    """The command-specific blocks of results.json. `rescale` is the fitted factor c of the method `rescaled`."""

    mixing: MixingDetails | None = None
    rescale: float | None = None
    improve: ImproveDetails | None = None
    probe: ProbeDetails | None = None
