"""Choosing among the calls that run, by their risk on real images.

First come the places of the image and the time, and the part of the output. Then the labels: where they go, and
whether they help at all.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rfdistill.errors import UserError, require
from rfdistill.models.convention import Convention
from rfdistill.models.detect.arguments import ArgumentTester
from rfdistill.models.detect.candidates import refuse_guess
from rfdistill.models.detect.convention import ConventionSearch
from rfdistill.models.detect.fit import RISK_TIMES
from rfdistill.models.detect.risk_meter import RiskMeter, is_clearly_lower
from rfdistill.models.detect.signature import CallCandidate
from rfdistill.models.detect.timing import TIE_MARGIN

_LABEL_TIMES = 0.06, 0.5  # a label matters while the image is mostly noise
_PICKED_MARGIN = 0.02  # a share of the risk
_FAR_WORSE = 1.5  # times the lowest risk
_POOR_FIT = 0.7  # of the risk of no velocity at all
_PICKED_LABELS = 10  # at most, among which each image picks the one that suits it


@dataclass(frozen=True)
class _Trial:
    """A candidate call, with a meter that makes it and the convention that suits it best at first sight."""

    candidate: CallCandidate
    meter: RiskMeter
    convention: Convention

    def measure_relative_risks(self) -> Tensor:
        """Return each image's risk over that of no velocity at all, which can be compared between pixel ranges."""
        return self.meter.measure_relative_risks(self.convention, self.meter.spread_times(*RISK_TIMES))

    def measure_order_free_risks(self, family: list[CallCandidate]) -> Tensor:
        """Return the lowest relative risks of this call and its `family`, whatever order the classes are in."""
        times = self.meter.spread_times(*_LABEL_TIMES)
        risks = [_measure_picked_labels(self.meter, c, self.convention) for c in family if c.uses_labels]
        risks.append(self.meter.measure_risks(self.convention, times, self.meter.labels))
        return min(risks, key=Tensor.mean) / self.meter.measure_zero_field_risk(self.convention, times)


def detect_call(meter: RiskMeter, candidates: list[CallCandidate], search: ConventionSearch) -> CallCandidate:
    """Return the call with which the network was trained, or raise `UserError` if it cannot be told or is unsound."""
    families: dict[object, list[CallCandidate]] = {}
    for candidate in candidates:
        families.setdefault((candidate.placement, candidate.spec.output_index or 0), []).append(candidate)
    finalists = _screen(meter, list(families.values()), search)
    trials = [_best_trial(meter, family, search) for family in finalists]
    index = _choose_placement(trials, finalists) if len(trials) > 1 else 0
    family, convention = finalists[index], trials[index].convention

    chosen = _choose_labels(meter, family, convention)
    tester = ArgumentTester(meter, convention)
    tester.check_unused_labels(chosen, family)
    if chosen.guessed:
        raise refuse_guess(chosen)
    tester.check(chosen)
    return chosen


def _list_contenders(family: list[CallCandidate]) -> list[CallCandidate]:
    """Return the calls of a family that can differ in risk: each that uses labels, and those that stand for none."""
    return [candidate for candidate in family if candidate.uses_labels] + _list_unlabelled(family)


def _list_unlabelled(family: list[CallCandidate]) -> list[CallCandidate]:
    """Return the likeliest call in which labels play no part and nothing is guessed, or else all that guess."""
    unlabelled = sorted((c for c in family if not c.uses_labels), key=lambda candidate: candidate.spec.is_conditional)
    return [candidate for candidate in unlabelled if not candidate.guessed][:1] or unlabelled


def _screen(
    meter: RiskMeter, families: list[list[CallCandidate]], search: ConventionSearch
) -> list[list[CallCandidate]]:
    """Return the families that are not far worse than the best one on a few images, to spare the full measurement."""
    if len(families) == 1:
        return families
    risks = [min(search.screen(meter.with_call(c), c.time_table) for c in _list_contenders(f)) for f in families]
    if min(risks) > _POOR_FIT:  # the range may be wrong, and then a wrong call can look best
        return families
    return [family for family, risk in zip(families, risks, strict=True) if risk <= _FAR_WORSE * min(risks)]


def _best_trial(meter: RiskMeter, family: list[CallCandidate], search: ConventionSearch) -> _Trial:
    """Return the best call of a `family`: those that share the places of the image and the time, and an output."""
    trials = []
    for candidate in _list_contenders(family):
        own_meter = meter.with_call(candidate)
        trials.append(_Trial(candidate, own_meter, search.guess(own_meter, candidate.time_table)))
    return min(trials, key=lambda trial: float(trial.measure_relative_risks().mean())) if trials[1:] else trials[0]


def _choose_placement(trials: list[_Trial], families: list[list[CallCandidate]]) -> int:
    """Return the index of the best place for the image and the time, and the best part of the output.

    Parts of one output that fit alike are the same prediction, so the first stands. Two places that do are an error.
    """
    risks = [trial.measure_relative_risks() for trial in trials]
    if len({trials[index].candidate.placement for index in _list_lowest(risks)}) > 1:
        # Classes in another order make the right call look no better than a wrong one.
        risks = [trial.measure_order_free_risks(family) for trial, family in zip(trials, families, strict=True)]
    first, *tied = _list_lowest(risks)
    fits = min(float(risk.mean()) for risk in risks) <= 0.9
    for other in tied:
        a, b = trials[first].candidate, trials[other].candidate
        require(
            a.placement == b.placement or risks[first].allclose(risks[other]) or not fits,
            f"Two calls fit the teacher alike: set teacher.call={a.spec} or teacher.call={b.spec}.",
        )
    return first


def _list_lowest(risks: list[Tensor]) -> list[int]:
    """Return the indices of the per-image `risks` that are not clearly higher than the lowest."""
    lowest = min(risks, key=Tensor.mean)
    return [index for index, risk in enumerate(risks) if not is_clearly_lower(lowest, risk, TIE_MARGIN)]


def _choose_labels(meter: RiskMeter, family: list[CallCandidate], convention: Convention) -> CallCandidate:
    """Return the call with labels if they lower the risk, and else the one without, which may be a guess."""

    def measure(candidate: CallCandidate, shift: int = 0) -> Tensor:
        """Return each image's risk under `candidate`, with the label of the image `shift` places before it."""
        own_meter = meter.with_call(candidate)
        labels = own_meter.labels if own_meter.labels is None else own_meter.labels.roll(shift)
        return own_meter.measure_risks(convention, own_meter.spread_times(*_LABEL_TIMES), labels)

    def lowest(candidates: list[CallCandidate]) -> CallCandidate | None:
        """Return the candidate with the lowest risk, or None if there is none."""
        if len(candidates) < 2:
            return next(iter(candidates), None)
        return min(candidates, key=lambda candidate: float(measure(candidate).mean()))

    # An argument that looks like no label must show that it is one: the right labels beat other images' there.
    labelled = lowest(
        [c for c in family if c.uses_labels and (c.is_label_like or is_clearly_lower(measure(c), measure(c, 1), 0))]
    )
    unlabelled = lowest(_list_unlabelled(family))
    if labelled is None or unlabelled is None:
        return labelled or unlabelled or family[0]

    with_labels, without_labels = measure(labelled), measure(unlabelled)
    if meter.labels is not None and is_clearly_lower(with_labels, without_labels, 0):
        return labelled
    if is_clearly_lower(_measure_picked_labels(meter, labelled, convention), without_labels, _PICKED_MARGIN):
        if meter.labels is None and not (unlabelled.guessed or unlabelled.spec.function):
            raise UserError(
                "The teacher is class-conditional and the images have no labels: give them some (see data.labels), "
                f"or run it without, with teacher.call={unlabelled.spec}."
            )
        return labelled  # the classes are in another order, which is checked next
    if is_clearly_lower(without_labels, with_labels, 0) or (meter.labels is None and not unlabelled.guessed):
        return unlabelled
    require(
        unlabelled.guessed or labelled.spec.function,
        f"The teacher fits alike with labels and without, at risks {with_labels.mean():.3f} and "
        f"{without_labels.mean():.3f}: set teacher.call={labelled.spec} or teacher.call={unlabelled.spec}.",
    )
    return labelled


def _measure_picked_labels(meter: RiskMeter, candidate: CallCandidate, convention: Convention) -> Tensor:
    """Return each image's risk under the label that suits it best, which does not depend on the classes' order.

    The label is picked on other noise than it is measured on, or the pick itself would lower the risk.
    """
    meter = meter.with_call(candidate)
    picker, times = replace(meter, noise_key="pick"), meter.spread_times(*_LABEL_TIMES)
    count = min(candidate.label_table or candidate.spec.width or _PICKED_LABELS, _PICKED_LABELS)
    risks = [picker.measure_risks(convention, times, torch.full((len(times),), label)) for label in range(count)]
    return meter.measure_risks(convention, times, torch.stack(risks).argmin(0))
