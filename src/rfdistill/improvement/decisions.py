"""The rules that turn two models' scores into a decision: a step back, a confirmed gain, or the outcome."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist, fmean, geometric_mean

from rfdistill.evaluation.energy import ENERGY_WEIGHT
from rfdistill.evaluation.noisy import noisy_name
from rfdistill.evaluation.uncertainty import Estimate, mean_relative_change
from rfdistill.results.details import JUDGES, Change, Confirmation, Contrast, FdChange, GainTest, OutcomeName
from rfdistill.results.rows import ENERGY, METRIC, SIGNIFICANT_STDERRS

Scores = Mapping[str, Estimate]  # by judge, with `ENERGY` and the negated `METRIC` if there are any. Lower is better

MIN_EXAMPLES = 30  # with fewer samples, real examples or trials, a standard error itself says little
_FD_MARGIN = 0.1  # of how far FD can be above the floor, since the rest is only the bias of few samples
_VARIANCE_MARGIN = 0.002  # of the real features' variance, so that a model at the floor can be matched too
_METRIC_MARGINS = 0.05, 0.2  # of the metric's mean and of its deviation over trials: the smaller holds
_NEGLIGIBLE_LOSS = 0.02  # relative: paired noise shows far smaller ones, which are no reason to undo training
_POWER_STDERRS = 0.84  # further standard errors, at which a real gain is confirmed four times in five


@dataclass(frozen=True)
class Rules:
    """Compares two models' scores, which come from the same noise and the same real examples.

    Attributes:
        variances: For each judge, the variance of real examples in the unit of its FD.
        examples: The least of the numbers of samples and of real examples.
        floors: Each judge's FD for real examples. Only margins need them.
        metric_margin: The loss in the user's metric that does not matter, or None for the default.
        is_reference_drawn: Whether the real examples are the teacher's own, which no model can be shown to beat.
    """

    variances: Mapping[str, float]
    examples: int
    floors: Mapping[str, float] = field(default_factory=dict)
    metric_margin: float | None = None
    is_reference_drawn: bool = False

    def measure_changes(self, after: Scores, before: Scores) -> dict[str, Change]:
        """Return the change in each judge's FD, in all of them together (`JUDGES`), and in any further scores."""
        margins = {}
        for judge, variance in self.variances.items():
            excess = max(0.0, before[judge].value - self.floors.get(judge, 0.0))
            most_excess = excess + SIGNIFICANT_STDERRS * before[judge].stderr
            margins[judge] = _FD_MARGIN * most_excess + _VARIANCE_MARGIN * variance
        if ENERGY in before:
            margins[ENERGY] = _FD_MARGIN / ENERGY_WEIGHT * abs(before[ENERGY].value)
        if METRIC in before:
            of_mean, of_deviation = _METRIC_MARGINS
            default = min(of_mean * abs(before[METRIC].value), of_deviation * float(before[METRIC].reference.std()))
            margins[METRIC] = default if self.metric_margin is None else self.metric_margin
        changes = {
            name: Change(**_compare(after[name], before[name]).to_json_dict(), margin=margin)
            for name, margin in margins.items()
        }
        mean = self._average_change(after, before, list(self.variances))
        margin = fmean(margins[judge] / self._unit(before, judge) for judge in self.variances)
        return changes | {JUDGES: Change(before=1.0, after=1 + mean.value, stderr=mean.stderr, margin=margin)}

    def contrast(self, after: Scores, before: Scores) -> Contrast:
        """Return whether the model `after` is better than that `before`, as good, worse, or none can be told.

        The user's metric decides alone. Otherwise any score can make it worse, and it is as good only if both the
        judges together and the energy score show that a loss is within their margin.
        """
        changes = self.measure_changes(after, before)
        deciding = [METRIC] if METRIC in changes else [name for name in (JUDGES, ENERGY) if name in changes]
        objecting = deciding if METRIC in changes else [*deciding, *self.variances]
        examples = len(before[METRIC].reference) if METRIC in changes else self.examples
        tests: list[tuple[OutcomeName, list[str]]] = [
            ("worse", [name for name in objecting if changes[name].is_worse]),
            ("unknown", [name for name in deciding if not changes[name].is_as_good or examples < MIN_EXAMPLES]),
            ("better", [name for name in deciding if changes[name].is_better]),
            ("as_good", deciding),
        ]
        outcome, names = next(test for test in tests if test[1])
        if outcome == "better" and self.is_reference_drawn and METRIC not in changes:
            outcome = "as_good"
        return Contrast(outcome=outcome, decisive=names[0], changes=changes)

    def is_step_back(self, after: Scores, before: Scores, stderrs: float = 1.0) -> bool:
        """Return whether `after` is worse by more than this many standard errors.

        Within that, more training is the better bet. No gain in FD makes up for a clear loss in the energy score.
        """
        changes = self.measure_changes(after, before)
        loss, stderr = _combine(changes)
        if METRIC in changes:
            return loss > stderrs * stderr
        return loss > max(stderrs * stderr, _NEGLIGIBLE_LOSS) or (ENERGY in changes and changes[ENERGY].is_worse)

    def is_progress(self, after: Scores, before: Scores, gain: float) -> bool:
        """Return whether `after` is better by more than one standard error, and by the relative `gain`."""
        changes = self.measure_changes(after, before)
        loss, stderr = _combine(changes)
        return -loss > max(stderr, gain * (float(before[METRIC].reference.std()) if METRIC in changes else 1.0))

    def summarize(self, scores: Scores) -> float:
        """Return one number that ranks models as `is_step_back` does, for small differences. Lower is better."""
        if METRIC in scores:
            return scores[METRIC].value
        logs = fmean(math.log(self._unit(scores, judge)) for judge in self.variances)
        return logs + (ENERGY_WEIGHT * math.log(max(scores[ENERGY].value, 1e-12)) if ENERGY in scores else 0.0)

    def confirm(
        self,
        after: Scores,
        before: Scores,
        candidates: int = 1,
        independent: Sequence[str] = (),
        is_cheaper: bool = False,
    ) -> Confirmation:
        """Decide whether `after` beats `before` beyond noise, if that many `candidates` have a chance.

        The user's metric decides alone. Otherwise FD must fall, with noise on the images too where that was scored,
        and the energy score must be no worse. A better energy score is enough if no judge finds the model worse.
        A model that `is_cheaper`, since it has learnt its guidance, need only be shown to be as good.
        """
        # Together the candidates then pass by luck no more often than one would (Bonferroni's correction).
        stderrs = -NormalDist().inv_cdf(NormalDist().cdf(-SIGNIFICANT_STDERRS) / candidates)
        changes, with_noise = self.measure_changes(after, before), None
        plain = self._test_gain(after, before, stderrs, independent)
        if all(noisy_name(judge) in before for judge in self.variances):
            noisy = ({judge: scores[noisy_name(judge)] for judge in self.variances} for scores in (after, before))
            with_noise = self._test_gain(next(noisy), next(noisy), stderrs, independent)
        accepted = plain.accepted and (with_noise is None or with_noise.accepted)
        if metric := changes.get(METRIC):
            accepted = metric.loss < -stderrs * metric.stderr
        elif energy := changes.get(ENERGY):
            is_gain = energy.is_better and energy.loss < -stderrs * energy.stderr and self.examples >= MIN_EXAMPLES
            is_kept = energy.loss + energy.stderr <= energy.margin  # too few conditions must not hide a loss
            accepted = (accepted or is_gain) and is_kept and not any(change.is_worse for change in changes.values())
        accepted = accepted or (is_cheaper and self.contrast(after, before).outcome in ("as_good", "better"))
        further = {name: changes[name] for name in (ENERGY, METRIC) if name in changes}
        return Confirmation.model_validate(dict(plain, accepted=accepted, with_noise=with_noise, further=further))

    def _test_gain(self, after: Scores, before: Scores, stderrs: float, independent: Sequence[str]) -> GainTest:
        """Test whether the judges' FDs have fallen by `stderrs` standard errors, and the `independent` ones' alone.

        None may have risen beyond noise. If more examples could settle it, the result says how many that takes.
        """
        judges = list(self.variances)
        changes = {judge: _compare(after[judge], before[judge]) for judge in judges}
        overall, unseen = (self._average_change(after, before, names) for names in (judges, independent or judges))
        weaker = max(overall, unseen, key=lambda mean: mean.value / max(mean.stderr, 1e-12))
        is_harmful = any(change.loss > SIGNIFICANT_STDERRS * change.stderr for change in changes.values())
        accepted = weaker.value < -stderrs * weaker.stderr and not is_harmful and self.examples >= MIN_EXAMPLES
        needed = None
        if not (accepted or is_harmful) and (weaker.value < 0 or self.examples < MIN_EXAMPLES):
            factor = ((stderrs + _POWER_STDERRS) * weaker.stderr / weaker.value) ** 2 if weaker.value < 0 else 1.0
            needed = 2 * math.ceil(max(factor * self.examples, MIN_EXAMPLES))  # the search takes as many
        first = judges[0]
        return GainTest(
            teacher_fd=before[first].value,
            fd=after[first].value,
            fd_change_stderr=(after[first] - before[first]).noise_stderr,
            accepted=accepted,
            images=self.examples,
            gain=geometric_mean(max(c.after, 1e-12) / max(c.before, 1e-12) for c in changes.values()),
            gain_stderr=overall.stderr,
            judges=changes,
            images_needed=needed,
            stderrs=stderrs,
        )

    def _unit(self, scores: Scores, judge: str) -> float:
        """Return what a change in the judge's FD is relative to: that FD, or the least that matters if it is near 0."""
        return max(scores[judge].value, _VARIANCE_MARGIN * self.variances[judge], 1e-12)

    def _average_change(self, after: Scores, before: Scores, judges: Sequence[str]) -> Estimate:
        """Return the mean relative change of these judges' FDs."""
        changes = [after[judge] - before[judge] for judge in judges]
        return mean_relative_change(changes, [self._unit(before, judge) for judge in judges])


def _compare(after: Estimate, before: Estimate) -> FdChange:
    return FdChange(before=before.value, after=after.value, stderr=(after - before).stderr)


def _combine(changes: Mapping[str, Change]) -> tuple[float, float]:
    """Return the loss that steers the search, and its standard error: the metric's, or FD's and the energy score's."""
    if metric := changes.get(METRIC):
        return metric.loss, metric.stderr
    loss, stderr = changes[JUDGES].loss, changes[JUDGES].stderr
    if energy := changes.get(ENERGY):
        weight = ENERGY_WEIGHT / max(energy.before, 1e-12)
        return loss + weight * energy.loss, math.hypot(stderr, weight * energy.stderr)
    return loss, stderr
