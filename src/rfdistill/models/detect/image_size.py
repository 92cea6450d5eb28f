"""Noticing that a network which runs at any size was trained at another one than the images have."""

import torch
from torchvision.transforms.v2.functional import resize

from rfdistill.data.images import ImageSet
from rfdistill.errors import require
from rfdistill.models.convention import Convention
from rfdistill.models.detect.candidates import USUAL_SIDES
from rfdistill.models.detect.fit import UNCHECKED
from rfdistill.models.detect.risk_meter import RiskMeter

_IMAGES = 128
# Of the relative risk. Between 28 and 32 pixels, a small network gains 0.08 at its own size, and 0.03 by chance.
_MARGIN = 0.05


def check_image_size(meter: RiskMeter, convention: Convention) -> None:
    """Raise `UserError` if the network fits the `meter`'s square images clearly better at another usual size."""
    pixels, labels = meter.images[:_IMAGES].read()
    height, width = pixels.shape[2:]
    if height != width:
        return
    risks = {}
    for side in {height, *(side for side in USUAL_SIDES if height / 2 <= side <= 2 * height)}:
        images = ImageSet.from_arrays(resize(pixels, [side, side]).numpy(), None if labels is None else labels.numpy())
        risks[side] = _measure_relative_risk(meter.with_images(images), convention)
    best = min(risks, key=lambda side: risks[side])
    margin = _MARGIN * (_IMAGES / len(pixels)) ** 0.5  # fewer images leave more to chance
    require(
        not risks[best] < (1 - margin) * risks[height],
        f"The teacher fits these images clearly better at {best} pixels than at their {height}, with {risks[best]:.2f} "
        f"and not {risks[height]:.2f} of a linear filter's risk: set data.image_size={best}. {UNCHECKED}",
    )


def _measure_relative_risk(meter: RiskMeter, convention: Convention) -> float:
    """Return the network's risk over that of the best linear filter, since larger images are smoother and easier.

    For a spatial frequency of variance λ, that filter's risk at time t is λ / ((1 − t)² + t²λ).
    """
    times, points = meter.spread_times(0.06, 0.6), meter.encode_images(convention)
    variances = torch.fft.fft2(points - points.mean(0), norm="ortho").abs().square().mean(0).flatten()
    t = times[:, None]
    filter_risk = (variances / ((1 - t) ** 2 + t**2 * variances)).mean()
    return float(meter.measure_risks(convention, times, meter.labels).mean() / filter_risk)
