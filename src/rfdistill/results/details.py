"""The blocks of results.json that are specific to a command: `mixing` (run), `probe` and `improve`."""

from typing import Any, Literal

from rfdistill.results.methods import ORIGINAL
from rfdistill.results.record import StoredRecord
from rfdistill.results.rows import METRIC, SIGNIFICANT_STDERRS

JUDGES = "judges"  # stands for the judges' FDs together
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
    """One model that `improve` scored in its search, by name. `fd` is the geometric mean over the judges."""

    search: str
    xi: float | None
    fd: float
    energy: float | None = None
    metric: float | None = None


class StageCost(StoredRecord):
    """The compute that one stage of `improve` used. `passes` counts forward passes of one image; a backward is two."""

    stage: str
    passes: int
    seconds: float

    @property
    def is_budgeted(self) -> bool:
        """Whether the budget pays for it. What the user's metric and their own sampler cost is theirs to set."""
        return self.stage not in (METRIC, ORIGINAL)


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
    """A score `before` and `after` a change of model, and the standard error of the difference. Lower is better."""

    before: float
    after: float
    stderr: float

    @property
    def loss(self) -> float:
        """How much worse the score has become."""
        return self.after - self.before


class Change(FdChange):
    """A score's change, with the `margin` within which a loss or a gain does not matter."""

    margin: float

    @property
    def is_worse(self) -> bool:
        """Whether the loss is beyond both the noise and the margin."""
        return self.loss > max(SIGNIFICANT_STDERRS * self.stderr, self.margin)

    @property
    def is_better(self) -> bool:
        """Whether the gain is beyond both the noise and the margin."""
        return -self.loss > max(SIGNIFICANT_STDERRS * self.stderr, self.margin)

    @property
    def is_as_good(self) -> bool:
        """Whether any loss is within the margin, even at the far end of the noise."""
        return self.loss + SIGNIFICANT_STDERRS * self.stderr <= self.margin


OutcomeName = Literal["better", "as_good", "worse", "unknown"]


class Contrast(StoredRecord):
    """The `outcome` of one model against another, and the `changes` by score that it rests on.

    `JUDGES` has the mean relative change of their FDs, and the user's metric is negated, so that lower is better.
    `decisive` names the score that settled the outcome, or that was too noisy to.
    """

    outcome: OutcomeName
    decisive: str
    changes: dict[str, Change]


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

    `further` has the energy score and the user's metric, where there are any.
    """

    with_noise: GainTest | None = None
    further: dict[str, Change] | None = None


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

    `outcome` is the export against `original` on test data, and `contrasts` compares `improved`, `best_sampler` and
    `old_loop` with `original`, and under `training` the first with the second.
    `seconds` is the measured time of a sample, by method. Runs before format version 5 have none of these.
    `is_test_seen` says that the teacher was probably trained on the test examples.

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
    outcome: OutcomeName | None = None
    contrasts: dict[str, Contrast] | None = None
    seconds: dict[str, float] | None = None
    latency: dict[str, float] | None = None  # the same, at a batch of 1
    is_test_seen: bool = False


class CommandDetails(StoredRecord):
    """The command-specific blocks of results.json. `rescale` is the fitted factor c of the method `rescaled`."""

    mixing: MixingDetails | None = None
    rescale: float | None = None
    improve: ImproveDetails | None = None
    probe: ProbeDetails | None = None
