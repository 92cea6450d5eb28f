"""Testing a correction's gain on noise and images that the search never saw, in features that nothing trained on."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist, geometric_mean

from rfdistill.correction.context import Candidate, SearchContext
from rfdistill.correction.stored_estimates import StoredEstimates
from rfdistill.evaluation.condition_scores import score_conditioning
from rfdistill.evaluation.noisy import noisy_name
from rfdistill.evaluation.uncertainty import Estimate, mean_relative_change
from rfdistill.flow.sampling import Sampling
from rfdistill.models.lora import merge_adapter
from rfdistill.models.network import Network
from rfdistill.results.details import Confirmation, FdChange
from rfdistill.results.rows import SIGNIFICANT_STDERRS

log = logging.getLogger(__name__)

MIN_CONFIRM_IMAGES = 30  # with fewer reference images, a standard error itself says little
_FEW_SAMPLES = 256  # with fewer, FD is mostly bias, and tells only very different models apart
_POWER_STDERRS = 0.84  # further standard errors, at which a real gain is confirmed four times in five
_MAX_FINALISTS = 3
# Many paired samples show any change beyond noise, so a loss must also be of some size.
_FIT_MARGIN = 0.02  # of how far the fit is from 1, which is that of ignoring the condition
_ACCURACY_MARGIN = 0.005
_VARIETY_MARGIN = _JOINT_FD_MARGIN = 0.1


def count_required_stderrs(candidates: int) -> float:
    """Return the standard errors beyond which a gain counts, if that many `candidates` have a chance.

    Together they then pass by luck no more often than one would at the usual threshold (Bonferroni's correction).
    """
    return -NormalDist().inv_cdf(NormalDist().cdf(-SIGNIFICANT_STDERRS) / candidates)


@dataclass
class Confirmer:
    """Tests candidates against the teacher under `baseline`, on the held-back validation images.

    The `independent` judges must see the gain by themselves. `tested` has each candidate so far, with its result.
    """

    context: SearchContext
    baseline: Sampling
    independent: list[str]
    tested: list[tuple[Candidate, Confirmation]] = field(default_factory=list)
    _chances: int = 0

    @property
    def winner(self) -> tuple[Candidate, Confirmation] | None:
        """The accepted candidate with the best gain, and its result. One that FD confirms beats one that is nearer."""
        accepted = [entry for entry in self.tested if entry[1].accepted]
        return min(accepted, key=lambda entry: (entry[1].distance is not None, entry[1].gain), default=None)

    def confirm_latest(self, candidates: Sequence[Candidate]) -> None:
        """Test the last few of `candidates`, from the last back, until one is accepted."""
        finalists = candidates[::-1][:_MAX_FINALISTS]
        self._chances += len(finalists)
        for candidate in finalists:
            network = merge_adapter(candidate.network).round_as_exported()  # half precision could round the gain away
            result = self._confirm(candidate.name, network, candidate.sampling, count_required_stderrs(self._chances))
            if result.accepted and self.context.condition_samples:
                result = self._check_conditions(candidate.name, result, network, candidate.sampling)
            self.tested.append((candidate, result))
            if result.accepted:
                return

    @property
    def _teacher(self) -> Network:
        return self.context.teacher.with_precision(self.context.precision)

    @cached_property
    def _before(self) -> dict[str, Estimate]:
        """The FDs of the teacher under the baseline."""
        return self._estimate_fds(self._teacher, self.baseline)

    @cached_property
    def _conditions_before(self) -> dict[str, Estimate]:
        """How the teacher follows its conditions under the baseline."""
        return self._score_conditions(self._teacher, self.baseline)

    def _score_conditions(self, network: Network, sampling: Sampling) -> dict[str, Estimate]:
        """Return the scores of `network` that see the conditions, on the confirmation's examples."""
        context = self.context
        request = context.streams.sample_request("confirm conditions", context.condition_samples, sampling)

        def load_or_score(record_name: str) -> StoredEstimates:
            return context.networks.directory.run_stage(
                f"tried/{record_name}",
                StoredEstimates,
                lambda: StoredEstimates.from_estimates(score_conditioning(context.evaluator, network, request)),
            )

        stored = context.track_cost("confirm conditions", 2 * request.count * sampling.calls, load_or_score)
        return stored.to_estimates(["fit"])

    def _check_conditions(self, name: str, result: Confirmation, network: Network, sampling: Sampling) -> Confirmation:
        """Return `result` with the scores of the conditions, and no longer accepted if one of them is lost."""
        before, after = self._conditions_before, self._score_conditions(network, sampling)
        changes = {
            key: FdChange(before=before[key].value, after=after[key].value, stderr=(after[key] - before[key]).stderr)
            for key in before
        }
        losses = find_losses(changes)
        summary = ", ".join(f"{key} {change.before:.3g} → {change.after:.3g}" for key, change in changes.items())
        log.info("With its conditions: %s.%s", summary, f" That refuses {name}." if losses else "")
        return result.model_copy(update={"accepted": not losses, "conditions": changes, "losses": losses})

    def _estimate_fds(self, network: Network, sampling: Sampling) -> dict[str, Estimate]:
        """Return each judge's FD for `network`, without noise and with it, on the confirmation's samples and images."""
        context = self.context
        names = [*context.judges, *(map(noisy_name, context.judges) if context.confirms_with_noise else ())]
        request = context.streams.sample_request("confirm", context.budget.confirm_samples, sampling)
        return context.estimate_fds("confirm", network, request, names, context.confirm_split)

    def _confirm(self, name: str, network: Network, sampling: Sampling, stderrs: float) -> Confirmation:
        """Test one candidate. Where FD has too little to tell, and no judge objects, the paired distance decides."""
        context, before, after = self.context, self._before, self._estimate_fds(network, sampling)

        def compare(keys: Mapping[str, str]) -> Confirmation:
            """Compare the FDs that are stored under the `keys` of the judges."""
            sides = [{judge: fds[key] for judge, key in keys.items()} for fds in (before, after)]
            return confirm_gain(sides[0], sides[1], len(context.validation_images), stderrs, self.independent)

        result = plain = compare({judge: judge for judge in context.judges})
        summary = f"FD is {plain.gain:.2f} ± {plain.gain_stderr:.2f} of the teacher's"
        if context.confirms_with_noise:
            noisy = compare({judge: noisy_name(judge) for judge in context.judges})
            result = plain.model_copy(update={"accepted": plain.accepted and noisy.accepted, "with_noise": noisy})
            summary += f", and {noisy.gain:.2f} ± {noisy.gain_stderr:.2f} with noise added"
        log.info("On %d other validation images, after %s, %s.", result.images, name, summary)
        if not (context.confirms_by_distance and is_undecided(result, context.budget.confirm_samples)):
            return result
        meter = context.load_path_meter(min(self.baseline, sampling, key=lambda side: side.start), "confirm")
        far = meter.measure("confirm paths", self._teacher, self.baseline)
        near = meter.measure("confirm paths", network, sampling)
        log.info(
            "That is too few to tell. The distance to the teacher's paths goes from %.3g to %.3g.",
            far.value,
            near.value,
        )
        distance = FdChange(before=far.value, after=near.value, stderr=(near - far).stderr)
        accepted = distance.after - distance.before < -stderrs * distance.stderr
        return result.model_copy(update={"accepted": accepted, "distance": distance, "paths": meter.count})


def find_losses(changes: Mapping[str, FdChange]) -> list[str]:
    """Return the scores of the conditions that have got worse, beyond noise and by more than a small margin.

    A variety above 1 is more than real examples have, so falling to that is no loss.
    """
    fit, variety, joint = (changes[name] for name in ("fit", "variety", "joint_fd"))
    wanted_variety = min(variety.before, 1.0)
    losses_and_margins = {
        "fit": (fit.after - fit.before, _FIT_MARGIN * (1 - fit.before)),
        "variety": (wanted_variety - variety.after, _VARIETY_MARGIN * wanted_variety),
        "joint_fd": (joint.after - joint.before, _JOINT_FD_MARGIN * joint.before),
    }
    if accuracy := changes.get("accuracy"):
        losses_and_margins["accuracy"] = accuracy.before - accuracy.after, _ACCURACY_MARGIN
    return [
        name
        for name, (loss, margin) in losses_and_margins.items()
        if loss > max(margin, SIGNIFICANT_STDERRS * changes[name].stderr)
    ]


def is_undecided(confirmation: Confirmation, samples: int) -> bool:
    """Return whether FD neither confirmed a gain nor found harm, for want of validation images or of `samples`."""
    tests = [test for test in (confirmation, confirmation.with_noise) if test]
    changes = [change for test in tests for change in (test.judges or {}).values()]
    is_harmful = any(change.after - change.before > SIGNIFICANT_STDERRS * change.stderr for change in changes)
    return not (confirmation.accepted or is_harmful) and (samples < _FEW_SAMPLES or bool(confirmation.images_needed))


def confirm_gain(
    before: Mapping[str, Estimate],
    after: Mapping[str, Estimate],
    validation_count: int,
    stderrs: float = SIGNIFICANT_STDERRS,
    independent: Sequence[str] = (),
) -> Confirmation:
    """Decide whether the judges' FDs `after` a correction are significantly lower than those `before` it.

    The gain is accepted if the mean relative change is below 0 by `stderrs` standard errors, over all judges and over
    the `independent` ones alone, if no judge's FD rises significantly, and if there are enough reference images. If
    more images could settle it, the result says how many validation images that takes, for `validation_count` now.
    """
    changes = {name: after[name] - before[name] for name in before}
    overall, unseen = (
        mean_relative_change([changes[name] for name in names], [before[name].value for name in names])
        for names in (list(before), independent or list(before))
    )
    weaker = max(overall, unseen, key=lambda mean: mean.value / max(mean.stderr, 1e-12))
    first_judge, images = next(iter(before)), len(overall.reference)
    is_harmful = any(change.is_significantly_positive for change in changes.values())
    accepted = weaker.value < -stderrs * weaker.stderr and not is_harmful and images >= MIN_CONFIRM_IMAGES

    images_needed = None
    if not (accepted or is_harmful) and (weaker.value < 0 or images < MIN_CONFIRM_IMAGES):
        factor = 1.0
        if weaker.value < 0:
            factor = ((stderrs + _POWER_STDERRS) * weaker.stderr / weaker.value) ** 2
        images_needed = math.ceil(validation_count * max(factor, MIN_CONFIRM_IMAGES / images))
    return Confirmation(
        teacher_fd=before[first_judge].value,
        fd=after[first_judge].value,
        fd_change_stderr=changes[first_judge].noise_stderr,
        accepted=accepted,
        images=images,
        gain=geometric_mean(max(after[name].value, 1e-12) / max(before[name].value, 1e-12) for name in before),
        gain_stderr=overall.stderr,
        judges={
            name: FdChange(before=before[name].value, after=after[name].value, stderr=change.stderr)
            for name, change in changes.items()
        },
        images_needed=images_needed,
        stderrs=stderrs,
    )
