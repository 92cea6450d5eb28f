"""Measuring the pixel range or latent scale that a network was trained in.

Risks in different ranges are not comparable, so ranges are compared by *misfit*: the share of the risk that an affine
correction at each time would remove. A network that is read rightly has learnt that much early in its training.
"""

import logging
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rfdistill.data.images import ImageSet
from rfdistill.data.space import PixelRange
from rfdistill.errors import UserError, require
from rfdistill.flow.samplers import SAMPLERS
from rfdistill.flow.sampling import Sampling
from rfdistill.models.convention import Convention, format_override
from rfdistill.models.detect.risk_meter import RiskMeter, is_clearly_lower, make_space
from rfdistill.models.detect.timing import (
    DETECTION_IMAGES,
    FEW_IMAGES,
    KnownFields,
    measure_timings,
)
from rfdistill.models.schedule import FLOW

log = logging.getLogger(__name__)

_IMAGENET = PixelRange((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
_GOOD_MISFIT, _WORST_MISFIT = 0.05, 0.3  # misfits
_UNCHECKED = "or set teacher.check=false to go on regardless."


def list_spaces(meter: RiskMeter, train: ImageSet, stated: Any) -> list[Any]:
    """Return the usual pixel ranges, or latent scales. The `stated` one replaces any that hardly differs from it."""
    if not train.holds_images:
        return [stated]  # nothing scales them
    usual: list[Any]
    if meter.vae:
        usual = [meter.vae.scale, 1.0, 0.18215]
    else:
        standardizing = PixelRange.from_images(train[:10_000].read()[0])
        usual = [PixelRange(), PixelRange.parse([0, 1]), standardizing]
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


def measure_misfit(meter: RiskMeter, convention: Convention, count: int) -> float:
    """Return the share of the risk on `count` images that an affine correction at each time would remove."""
    shares = []
    for time in (0.1, 0.35, 0.6, 0.85):
        batch = meter.make_batch(convention, torch.full((min(count, len(meter.images)),), time), meter.labels)
        v = meter.predict_velocity(convention, batch).double()
        if not v.isfinite().all():
            return float("inf")
        residual = batch.u - v
        axes = (0, *range(2, v.ndim))  # all but the channels
        centred = [(part - part.mean(axes, keepdim=True)).flatten() for part in (batch.x.double(), v, residual)]
        design = torch.stack(centred[:2], 1)
        left = centred[2] - design @ torch.linalg.lstsq(design, centred[2][:, None]).solution[:, 0]
        shares.append(1 - float(left.square().sum() / residual.square().sum()))
    return sum(shares) / len(shares)


def choose_space(
    meter: RiskMeter, convention: Convention, space_field: str, misfits: dict[Any, float], known: KnownFields
) -> Any:
    """Return the pixel range or latent scale with the least misfit, or raise `UserError` if none or two fit."""
    override = partial(format_override, space_field)
    best, *others = sorted(misfits, key=misfits.__getitem__)
    require(
        meter.images.holds_images or misfits[best] < _WORST_MISFIT,
        f"The teacher does not behave like a flow model of these values: {misfits[best]:.0%} of its risk is an "
        f"offset or a factor. Save them normalised as in its training, {_UNCHECKED}",
    )
    if space_field in known:
        require(
            misfits[best] > _GOOD_MISFIT or misfits[known[space_field]] < max(_GOOD_MISFIT, 3 * misfits[best]),
            f"The teacher does not fit {override(known[space_field])}, and does fit {override(best)}: "
            "set that, or leave it unset.",
        )
        return known[space_field]
    if misfits[best] > _GOOD_MISFIT and convention.schedule == FLOW:
        # In a wrong range, the right timing may not be the first.
        timings = measure_timings(meter, convention, FEW_IMAGES)
        likely = sorted(timings, key=lambda timing: float(timings[timing].mean()))[:4]
        fitted = [replace(timing, **{space_field: _fit_space_to_samples(meter, timing)}) for timing in likely]
        least, index = min(
            (measure_misfit(meter, other, DETECTION_IMAGES), index) for index, other in enumerate(fitted)
        )
        free = getattr(fitted[index], space_field)
        require(
            least > misfits[best] / 3,
            f"None of the usual ranges fits the teacher, whose samples suggest about '{override(free)}'. Set the "
            f"values that it was trained with; or '{override(best)}', if these images are of another kind.",
        )
    require(
        misfits[best] < _WORST_MISFIT,
        f"The teacher does not behave like a flow model of these images: {misfits[best]:.0%} of its risk is an offset "
        f"or a factor. Use a flow or diffusion model with its own images, set {override('…')}, {_UNCHECKED}",
    )
    if others and misfits[others[0]] < 1.25 * misfits[best] + 0.001:
        raise UserError(f"Two ranges fit the teacher alike: set '{override(best)}' or '{override(others[0])}'.")
    return best


def _fit_space_to_samples(meter: RiskMeter, convention: Convention) -> Any:
    """Return the pixel range or latent scale in which real images have the mean and spread of the network's samples."""
    start = meter.make_batch(convention, torch.zeros(min(64, len(meter.images))), meter.labels)

    def velocity(x: Tensor, t: float) -> Tensor:
        return meter.predict_velocity(convention, replace(start, x=x, t=torch.full_like(start.t, t)))

    samples = SAMPLERS["multistep"].integrate(velocity, start.x, Sampling(12).times)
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
