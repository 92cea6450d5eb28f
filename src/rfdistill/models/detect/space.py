"""Measuring the pixel range or latent scale that a network was trained in.

Risks in different ranges are not comparable, so ranges are compared by *misfit*: the share of the risk that an affine
correction at each time would remove. A network that is read rightly has learnt that much early in its training.
"""

import logging
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rfdistill.data.images import ImageSet
from rfdistill.data.space import PixelRange
from rfdistill.errors import require
from rfdistill.flow.conditions import Condition
from rfdistill.flow.fields import SamplingRules
from rfdistill.flow.path import Interpolant
from rfdistill.flow.sampling import Sampling
from rfdistill.models.convention import Convention, format_override
from rfdistill.models.detect.fit import (
    DETECTION_IMAGES,
    FEW_IMAGES,
    GOOD_MISFIT,
    WORST_MISFIT,
    MisfitError,
    measure_misfit,
)
from rfdistill.models.detect.risk_meter import RiskMeter, is_clearly_lower, make_space
from rfdistill.models.detect.timing import KnownFields, measure_timings

log = logging.getLogger(__name__)

_IMAGENET = PixelRange((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
_SAMPLES, _SAMPLING = 64, Sampling(12, "multistep")  # that show the moments of a network's own samples


def list_spaces(meter: RiskMeter, train: ImageSet, stated: Any) -> list[Any]:
    """Return the usual pixel ranges, or latent scales. The `stated` one replaces any that hardly differs from it."""
    if not train.holds_images:
        return [stated]  # nothing scales them
    usual: list[Any]
    if meter.vae:
        usual = [meter.vae.scale, 1.0, 0.18215]
    else:
        standardizing = PixelRange.from_images(train[:10_000].read()[0])
        usual = [PixelRange(), PixelRange.parse([0, 1]), PixelRange.parse([-0.5, 0.5]), standardizing]
        if train.shape[0] == 3:
            usual.append(_IMAGENET)
    spaces = [] if stated is None else [stated]
    for space in usual:
        if all(_space_distance(space, other, train.shape[0]) > 0.1 for other in spaces):
            spaces.append(space)
    return spaces


def _space_distance(a: Any, b: Any, channels: int) -> float:
    """Return how far apart two pixel ranges put black and white, or the relative difference of two latent scales."""
    if not isinstance(a, PixelRange):
        return abs(a - b) / b
    ends = torch.tensor([0, 255], dtype=torch.uint8).expand(1, channels, 1, 2)
    return float((a.encode(ends) - b.encode(ends)).abs().max())


def choose_space(
    meter: RiskMeter, convention: Convention, space_field: str, spaces: list[Any], known: KnownFields
) -> Any:
    """Return the pixel range or latent scale with the least misfit: one of `spaces`, or a round one that is measured.

    Raises `UserError` if two fit, or if another than the `known` one does.
    """
    if not meter.images.holds_images:
        return spaces[0]
    count = DETECTION_IMAGES if convention.diffusion is None else DETECTION_IMAGES // 2  # its curve costs enough
    misfits = {space: measure_misfit(meter, replace(convention, **{space_field: space}), count) for space in spaces}
    override = partial(format_override, space_field)
    best, *others = sorted(misfits, key=misfits.__getitem__)
    if space_field in known:
        require(
            misfits[best] > GOOD_MISFIT or misfits[known[space_field]] < max(GOOD_MISFIT, 3 * misfits[best]),
            f"The teacher does not fit {override(known[space_field])}, and does fit {override(best)}: "
            "set that, or leave it unset.",
        )
        return known[space_field]
    if misfits[best] > GOOD_MISFIT:
        # In a wrong range, the right timing may not be the first.
        timings = measure_timings(meter, convention, FEW_IMAGES)
        likely = [convention] if convention.diffusion else sorted(timings, key=lambda t: float(timings[t].mean()))[:4]
        fitted = [replace(timing, **{space_field: fit_space_to_samples(meter, timing)}) for timing in likely]
        least, index = min((measure_misfit(meter, other, count), index) for index, other in enumerate(fitted))
        free = getattr(fitted[index], space_field)
        rounded = round_space(free)
        misfit = measure_misfit(meter, replace(fitted[index], **{space_field: rounded}), count)
        if misfit < min(misfits[best] / 2, 1.25 * least + 0.005):
            return rounded
        require(
            least > misfits[best] / 3,
            f"None of the usual ranges fits the teacher, whose samples suggest about '{override(free)}'. Set the "
            f"values that it was trained with; or '{override(best)}', if these images are of another kind.",
        )
    if others and misfits[best] < WORST_MISFIT and misfits[others[0]] < 1.25 * misfits[best] + 0.001:
        raise MisfitError(f"Two ranges fit the teacher alike: set '{override(best)}' or '{override(others[0])}'.")
    return best


def round_space(space: Any) -> Any:
    """Return the nearest pixel range whose black and white are round numbers, such as ±0.5. A latent scale stays."""
    if not isinstance(space, PixelRange):
        return space
    mean, std = (sum(values) / len(values) for values in (space.mean, space.std))
    step = 2.0 ** math.floor(math.log2(1 / std)) / 2
    return PixelRange.parse([round(end / std / step) * step for end in (-mean, 1 - mean)])


@dataclass(frozen=True)
class _MeasuredField:
    """The network of a `meter` as a velocity field under a `convention`, on the CPU."""

    meter: RiskMeter
    convention: Convention
    calls = 1

    @property
    def rules(self) -> SamplingRules:
        return replace(self.convention.sampling_rules, clip=None)

    def __call__(self, x: Tensor, t: Tensor, labels: Condition) -> Tensor:
        return self.meter.predict_velocity(self.convention, Interpolant(x, t, x, labels))


def draw_samples(meter: RiskMeter, convention: Convention) -> Tensor:
    """Return a few of the network's own samples, unclipped, for the conditions of the `meter`'s first images."""
    start = meter.make_batch(convention, torch.zeros(min(_SAMPLES, len(meter.images))), meter.labels)
    return _SAMPLING.run(_MeasuredField(meter, convention), start.x, start.labels)


def fit_space_to_samples(meter: RiskMeter, convention: Convention) -> Any:
    """Return the pixel range or latent scale in which real images have the mean and spread of the network's samples."""
    samples = draw_samples(meter, convention)
    if not samples.isfinite().all():
        return convention.latent_scale if meter.vae else convention.pixels
    if meter.vae:
        return round(
            (convention.latent_scale or meter.vae.scale) * float(samples.std() / meter.encode_images(convention).std()),
            4,
        )
    real = meter.images.read()[0] / 255
    std = real.std((0, 2, 3)) / samples.std((0, 2, 3))
    return PixelRange.from_moments(real.mean((0, 2, 3)) - std * samples.mean((0, 2, 3)), std.clamp(min=1e-3))


def detect_vae_pixels(meter: RiskMeter, vae: Any) -> PixelRange:
    """Return the autoencoder's pixel range: [−1, 1], unless it reconstructs clearly better in [0, 1]."""
    pixels = meter.images[:FEW_IMAGES].read()[0]

    def risks(candidate: PixelRange) -> Tensor:
        """Return each image's squared reconstruction error when the autoencoder is given this range."""
        space = make_space(Convention(pixels=candidate), vae)
        again = space.decode(space.encode(pixels).to(meter.network.device)).cpu()
        return (again - PixelRange().encode(pixels)).square().flatten(1).mean(1)

    other = PixelRange.parse([0, 1])
    if is_clearly_lower(risks(other), risks(PixelRange()), 0.5):
        log.info("The autoencoder reconstructs best with %s.", format_override("pixels", other))
        return other
    return PixelRange()
