"""Testing a correction's gain on noise and images that the search never saw, in features that nothing trained on."""

import logging
import math
from collections.abc import Mapping
from statistics import geometric_mean

from rfdistill.correction.context import SearchContext
from rfdistill.evaluation.uncertainty import Estimate, mean_relative_change
from rfdistill.flow.sampling import Sampling
from rfdistill.models.network import Network
from rfdistill.results.details import Confirmation, FdChange
from rfdistill.results.rows import SIGNIFICANT_STDERRS

log = logging.getLogger(__name__)

MIN_CONFIRM_IMAGES = 30  # with fewer reference images, a standard error itself says little
_FEW_SAMPLES = 256  # with fewer, FD is mostly bias, and tells only very different models apart
_POWER_STDERRS = 0.84  # further standard errors, at which a real gain is confirmed four times in five


def confirm_candidate(
    context: SearchContext, baseline: Sampling, network: Network, sampling: Sampling, judges: list[str]
) -> Confirmation:
    """Compare `network` under `sampling` with the teacher under `baseline`, on the held-back validation images.

    Where they or the samples are too few to tell, and no judge objects, the paired distance decides.
    """

    def estimate_fds(field: Network, field_sampling: Sampling) -> dict[str, Estimate]:
        """Return each judge's FD for `field`, on the confirmation's noise and reference images."""
        request = context.streams.sample_request("confirm", context.budget.confirm_samples, field_sampling)
        return context.estimate_fds("confirm", field, request, judges, context.confirm_split)

    teacher = context.teacher.with_precision(context.precision)
    before = estimate_fds(teacher, baseline)
    confirmation = confirm_gain(before, estimate_fds(network, sampling), len(context.validation_images))
    log.info(
        "On %d other validation images, FD is %.2f ± %.2f of the teacher's.",
        confirmation.images,
        confirmation.gain,
        confirmation.gain_stderr,
    )
    if not (context.confirms_by_distance and is_undecided(confirmation, context.budget.confirm_samples)):
        return confirmation
    meter = context.load_path_meter(min(baseline, sampling, key=lambda side: side.start), "confirm")
    far, near = meter.measure("confirm paths", teacher, baseline), meter.measure("confirm paths", network, sampling)
    log.info(
        "That is too few to tell. The distance to the teacher's paths goes from %.3g to %.3g.", far.value, near.value
    )
    distance = FdChange(before=far.value, after=near.value, stderr=(near - far).stderr)
    accepted = (near - far).is_significantly_negative
    return confirmation.model_copy(update={"accepted": accepted, "distance": distance, "paths": meter.count})


def is_undecided(confirmation: Confirmation, samples: int) -> bool:
    """Return whether FD neither confirmed a gain nor found harm, for want of validation images or of `samples`."""
    changes = (confirmation.judges or {}).values()
    is_harmful = any(change.after - change.before > SIGNIFICANT_STDERRS * change.stderr for change in changes)
    return not (confirmation.accepted or is_harmful) and (samples < _FEW_SAMPLES or bool(confirmation.images_needed))


def confirm_gain(before: Mapping[str, Estimate], after: Mapping[str, Estimate], validation_count: int) -> Confirmation:
    """Decide whether the judges' FDs `after` a correction are significantly lower than those `before` it.

    The gain is accepted if the mean relative change is significantly negative, no judge's FD rises significantly, and
    there are enough reference images. If more images could settle it, the result says how many validation images that
    takes, where there are now `validation_count`.
    """
    changes = {name: after[name] - before[name] for name in before}
    overall = mean_relative_change(list(changes.values()), [estimate.value for estimate in before.values()])
    first_judge, images = next(iter(before)), len(overall.reference)
    is_harmful = any(change.is_significantly_positive for change in changes.values())
    accepted = overall.is_significantly_negative and not is_harmful and images >= MIN_CONFIRM_IMAGES

    images_needed = None
    if not (accepted or is_harmful) and (overall.value < 0 or images < MIN_CONFIRM_IMAGES):
        factor = 1.0
        if overall.value < 0:
            factor = ((SIGNIFICANT_STDERRS + _POWER_STDERRS) * overall.stderr / overall.value) ** 2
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
    )
