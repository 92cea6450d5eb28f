"""Checking a reading of a network in absolute terms, whatever its rivals do.

A network that is read rightly is the best denoiser that its training could find. So its output says something of the
data, no other time suits its input better, and no offset or factor would lower its risk.
"""

from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from rfdistill.errors import UserError
from rfdistill.flow.path import Interpolant
from rfdistill.models.convention import Convention
from rfdistill.models.detect.risk_meter import RiskMeter, is_clearly_lower, squared_errors
from rfdistill.models.schedule import FLOW

DETECTION_IMAGES, FEW_IMAGES = 128, 32
RISK_TIMES = 0.06, 0.94  # nearer the ends, a predicted image or noise is divided by almost nothing
# For comparing diffusion models' curves. Earlier, a curve can be bent to hide the errors of a predicted noise.
CURVE_TIMES = 0.25, 0.94
GOOD_MISFIT, WORST_MISFIT = 0.05, 0.3
UNCHECKED = "With teacher.check=false, the run goes on regardless."
_LEAST_KNOWLEDGE = 0.03  # the output of random weights has about none


class MisfitError(UserError):
    """The network fits no reading, or not the one that it was given. The cause may lie in its weights or the data."""


def regress(target: Tensor, *regressors: Tensor) -> float:
    """Return the sum of squares of `target` that an offset for each channel and multiples of `regressors` leave."""
    axes = (0, *range(2, target.ndim))  # all but the channels
    left, *columns = ((part - part.mean(axes, keepdim=True)).double().flatten() for part in (target, *regressors))
    design = torch.stack(columns, 1)
    return float((left - design @ torch.linalg.lstsq(design, left[:, None]).solution[:, 0]).square().sum())


def _make_batch_at(meter: RiskMeter, convention: Convention, time: float, count: int) -> Interpolant:
    """Return `count` noisy images at a sampler's `time`, which counts from the first level that the network knows."""
    time, _ = convention.sampling_rules.to_field_time(time)
    return meter.make_batch(convention, torch.full((min(count, len(meter.images)),), time), meter.labels)


def measure_misfit(meter: RiskMeter, convention: Convention, count: int) -> float:
    """Return the share of the risk on `count` images that an affine correction at each time would remove."""
    shares = []
    # A predicted noise is divided by t, which early on magnifies even a good network's offsets.
    for time in (0.25 if convention.prediction == "noise" else 0.1, 0.35, 0.6, 0.85):
        batch = _make_batch_at(meter, convention, time, count)
        v = meter.predict_velocity(convention, batch).double()
        if not v.isfinite().all():
            return float("inf")
        shares.append(1 - regress(batch.u - v, batch.x, v) / float((batch.u - v).square().sum()))
    return sum(shares) / len(shares)


def measure_knowledge(meter: RiskMeter, convention: Convention, time: float = 0.5) -> float:
    """Return the share of the best affine denoiser's risk that the network's output can remove, at `time`.

    It does not depend on what the network predicts, and a trained one has some at almost any time.
    """
    batch = _make_batch_at(meter, convention, time, DETECTION_IMAGES)
    output = meter.predict_raw(convention, batch)
    return 1 - regress(batch.u, batch.x, output) / regress(batch.u, batch.x) if output.isfinite().all() else 0.0


def is_on_time(meter: RiskMeter, convention: Convention, shift: float, margin: float) -> bool:
    """Say whether the network does best when it is told each noise level's own time.

    Its rivals are the times of levels whose ln(σ/α) differs by `shift`. They must lower the risk by the share `margin`.
    """
    for time in (0.25, 0.5, 0.75):
        batch, risks = _make_batch_at(meter, convention, time, FEW_IMAGES), []
        for told in (batch.t, *((batch.t.logit() + sign * shift).sigmoid() for sign in (-1, 1))):
            given = replace(batch, x=convention.to_input(batch.x, batch.t), t=convention.to_timestep(told))
            output = meter.predict_as_given(convention, given)
            risks.append(squared_errors(convention.to_velocity(output, batch.x, batch.t), batch))
        if any(is_clearly_lower(other, risks[0], margin) for other in risks[1:]):
            return False
    return True


def is_plainly_right(meter: RiskMeter, convention: Convention) -> bool:
    """Say whether a reading fits so well on a few images that no diffusion model's curve could do much better."""
    return measure_misfit(meter, convention, FEW_IMAGES) < GOOD_MISFIT and is_on_time(meter, convention, 0.2, 0.02)


def require_flow(meter: RiskMeter, convention: Convention) -> None:
    """Raise `UserError` unless the network behaves like a flow under `convention`.

    Near t = 0 a velocity is −noise plus the mean image, and any flow does better than standing still.
    """
    meter.tally.last_error = None
    risk = float(meter.measure_risks(convention, meter.spread_times(*RISK_TIMES), meter.labels).mean())
    if meter.tally.last_error:
        raise meter.network.adapter.give_up(f"The teacher fails on real images ({meter.tally.last_error}).")
    batch = _make_batch_at(meter, convention, 0.1, DETECTION_IMAGES)
    noise = meter.encode_images(convention)[: len(batch.x)] - batch.u
    slope = -float((meter.predict_velocity(convention, batch) * noise).sum() / noise.square().sum())
    zero_field_risk = float(batch.u.square().mean())
    if not (0.2 < slope < 1.5 and risk < 0.9 * zero_field_risk):
        raise refuse_reading(
            meter,
            f"its risk is {risk:.2f} at best, where no velocity at all has {zero_field_risk:.2f}, and it follows "
            f"−noise with slope {slope:.2f}, where a flow has 1",
        )


def refuse_reading(meter: RiskMeter, finding: str) -> MisfitError:
    """Return the error for a network whose best reading is not right, as the `finding` shows."""
    error = meter.network.adapter.give_up(
        f"The teacher does not behave like a flow model, or a diffusion model, under any convention: {finding}. It may "
        f"take its time in another form, be called wrongly, or be a model of other data. {UNCHECKED}"
    )
    return MisfitError(error.message, error.listing)


def is_trained(meter: RiskMeter, convention: Convention) -> bool:
    """Say whether the network's output says something of the data, at this reading's time or any usual one."""
    usual = (replace(convention, schedule=FLOW, betas=None, time_scale=scale) for scale in (1.0, 100.0, 1000.0))
    readings = product((convention, *usual), (0.5, 0.8))
    return any(measure_knowledge(meter, reading, time) > _LEAST_KNOWLEDGE for reading, time in readings)
