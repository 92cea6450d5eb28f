"""How a network is to be read, from its risk on real images: its time, what it predicts, and its pixels.

Times and predictions are compared by risk. Risks in different pixel ranges are not comparable, so those are compared
by *misfit*: the share of the risk that an affine correction at each time would remove. A network that is read rightly
has learnt that much early in its training.
"""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rfdistill.data.images import ImageSet
from rfdistill.data.space import PixelRange
from rfdistill.errors import UserError, require
from rfdistill.flow.path import broadcast_like
from rfdistill.flow.sampling import Sampling
from rfdistill.models.convention import Convention, format_override
from rfdistill.models.detect.risk_meter import RiskMeter, is_clearly_lower, make_space, squared_errors
from rfdistill.settings.teacher import CONVENTIONS, PREDICTIONS

log = logging.getLogger(__name__)

DETECTION_IMAGES, _FEW, _MANY = 128, 32, 1536
_TIMING = ("name", "time_scale", "prediction")
_TIMES = 0.06, 0.94  # nearer the ends, a predicted image or noise is divided by almost nothing
_TIME_SCALES = (1.0, 10.0, 100.0, 1000.0)
_IMAGENET = PixelRange((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
_ALIKE, _CLEARLY = 0.01, 0.1  # shares of the risk
_FITS, _NO_FLOW = 0.05, 0.3  # misfits
_UNCHECKED = "or set teacher.check=false to go on regardless."

Known = Mapping[str, Any]  # the fields of a `Convention` that are set or recorded


def detect_convention(
    trial: RiskMeter, train: ImageSet, known: Known, recorded: Known, labelled: Callable[[Convention], Convention]
) -> Convention:
    """What is `known` is checked, unless we `recorded` it ourselves. `labelled` settles the labels."""
    start, name = Convention(**known), "latent_scale" if trial.vae else "pixels"
    if known == recorded and name in known:
        _require_flow(trial, start, float(trial.measure_risks(start, trial.spread_times(*_TIMES), trial.labels).mean()))
        return labelled(start)
    if trial.vae:
        start = replace(start, pixels=known.get("pixels") or _vae_pixels(trial, trial.vae))
    spaces = _spaces(trial, train, known.get(name))
    # Each of the three needs the other two to be about right, so all are found roughly before any is judged.
    readings = [_best(_timings(trial, replace(start, **{name: space}), _FEW)) for space in spaces]
    rough = min(readings, key=lambda reading: _misfit(trial, reading, _FEW))
    _require_flow(trial, rough, float(trial.measure_risks(rough, trial.spread_times(*_TIMES), trial.labels).mean()))
    _require_no_diffusion(trial, rough)
    settled = labelled(rough)
    misfits = {space: _misfit(trial, replace(settled, **{name: space}), DETECTION_IMAGES) for space in spaces}
    space = _space(trial, settled, name, misfits, known)
    timings = _timings(trial, replace(start, null_class=settled.null_class, **{name: space}), DETECTION_IMAGES)
    chosen = _timing(trial, train, timings, known)
    require(
        trial.predict_raw(chosen, trial.make_batch(chosen, torch.zeros(4), trial.labels)).isfinite().all(),
        "The teacher is not finite at t = 0, where sampling starts: a Fourier time embedding works only with "
        "teacher.convention=data_to_noise.",
    )
    if found := [format_override(key, getattr(chosen, key)) for key in (*_TIMING, name) if key not in known]:
        log.info("Measured on %d images: %s (risk %.3f).", len(trial.images), " ".join(found), timings[chosen].mean())
    return chosen


def _timings(trial: RiskMeter, start: Convention, count: int) -> dict[Convention, Tensor]:
    """Each image's risk under each timing. Those near the scale of `start` give way to it."""
    batch = trial.make_batch(start, trial.spread_times(*_TIMES)[:count], trial.labels)
    scales = [start.time_scale, *(scale for scale in _TIME_SCALES if not 0.5 < scale / start.time_scale < 2)]
    errors = {}
    for name, scale in product(CONVENTIONS, scales):
        told = replace(start, name=name, time_scale=scale, prediction="velocity")
        output = trial.predict_raw(told, batch)
        for reading in (replace(told, prediction=prediction) for prediction in PREDICTIONS):
            errors[reading] = squared_errors(reading.to_velocity(output, batch.x, batch.t), batch)
    # Hardly any model predicts the velocity against its own time, so that has to be plain to see.
    usual = {r: e for r, e in errors.items() if r.prediction != "negative_velocity" or r.prediction == start.prediction}
    return errors if is_clearly_lower(errors[_best(errors)], errors[_best(usual)], 2 * _ALIKE) else usual


def _best(errors: Mapping[Convention, Tensor]) -> Convention:
    return min(errors, key=lambda reading: float(errors[reading].mean()))


def _differences(reading: Convention, other: Convention) -> str:
    return " ".join(
        format_override(key, getattr(reading, key)) for key in _TIMING if getattr(reading, key) != getattr(other, key)
    )


def _timing(trial: RiskMeter, train: ImageSet, errors: Mapping[Convention, Tensor], known: Known) -> Convention:
    allowed = {r: e for r, e in errors.items() if all(getattr(r, key) == known[key] for key in _TIMING if key in known)}
    best, chosen = _best(errors), _best(allowed)
    advice = " ".join(format_override(key, getattr(best, key)) for key in _TIMING)
    require(
        not is_clearly_lower(errors[best], errors[chosen], _CLEARLY),
        f"The teacher's risk is {errors[chosen].mean():.3f} as it is set, but {errors[best].mean():.3f} another way: "
        f"set {advice}, or leave them unset.",
    )
    alike = [reading for reading in allowed if not is_clearly_lower(errors[chosen], errors[reading], _ALIKE)]
    if len(alike) > 1:
        chosen = _among_alike(trial, train, sorted(alike, key=lambda reading: float(errors[reading].mean())))
    for factor in (0.5, 2) if "time_scale" not in known else ():
        near = replace(chosen, time_scale=factor * chosen.time_scale)
        require(
            not is_clearly_lower(
                trial.measure_risks(near, trial.spread_times(*_TIMES), trial.labels), errors[chosen], _ALIKE
            ),
            f"The teacher's time scale is no power of ten: {near.time_scale:g} fits better than {chosen.time_scale:g}. "
            "Set teacher.time_scale to the factor that it was trained with.",
        )
    return chosen


def _among_alike(trial: RiskMeter, train: ImageSet, alike: list[Convention]) -> Convention:
    """A briefly trained network hardly uses its time. The usual scale of its kind stands if more images bear it out."""
    usual = min(alike, key=lambda reading: (abs(reading.time_scale - trial.network.usual_time_scale), -reading.sign))
    more = RiskMeter(trial.network, train[np.arange(_MANY) % len(train)], trial.vae)
    errors = {reading: more.measure_risks(reading, more.spread_times(*_TIMES), more.labels) for reading in alike}
    best = _best(errors)
    chosen = best if is_clearly_lower(errors[best], errors[usual], _ALIKE) else usual
    for other in (reading for reading in alike if reading != chosen):
        same = errors[other].allclose(errors[chosen], rtol=1e-4)  # it makes no use of its time at all
        by_default = trial.network.adapter.is_builtin and chosen == usual == replace(other, time_scale=usual.time_scale)
        require(
            same or by_default or is_clearly_lower(errors[chosen], errors[other], 0),
            f"Two readings of the teacher fit alike, with risks {errors[chosen].mean():.3f} and "
            f"{errors[other].mean():.3f}: set {_differences(chosen, other)} or {_differences(other, chosen)}.",
        )
    return chosen


def _require_flow(trial: RiskMeter, reading: Convention, risk: float) -> None:
    """Near t = 0 a velocity is −noise plus the mean image, and any flow does better than standing still."""
    batch = trial.make_batch(reading, torch.full((len(trial.images),), 0.1), trial.labels)
    noise = trial.encode_images(reading) - batch.u
    slope = -float((trial.predict_velocity(reading, batch) * noise).sum() / noise.square().sum())
    still = float(batch.u.square().mean())
    require(
        0.2 < slope < 1.5 and risk < 0.9 * still,
        f"The teacher does not behave like a flow model in any reading: its risk is {risk:.2f} at best, where no "
        f"velocity at all has {still:.2f}, and it follows −noise with slope {slope:.2f}, where a flow has 1. "
        f"It may be a diffusion model, or untrained: use a rectified-flow model, {_UNCHECKED}",
    )


def _require_no_diffusion(trial: RiskMeter, reading: Convention) -> None:
    """At the same ratio of image to noise, a diffusion model fits better with its own scale and time."""
    batch = trial.make_batch(reading, trial.spread_times(0.3, 0.9)[: 2 * _FEW], trial.labels)
    length = (batch.t**2 + (1 - batch.t) ** 2).sqrt()
    kept = batch.t / length  # √ᾱ
    linear = ((0.01 - 79.6 * kept.log()).sqrt() - 0.1) / 19.9  # solves 0.1τ + 9.95τ² = −log ᾱ, DDPM's schedule
    flow = squared_errors(trial.predict_velocity(reading, batch), batch)
    for tau, scale in product((linear, kept.acos() * 2 / torch.pi), (1.0, 1000.0)):
        told = replace(reading, name="data_to_noise", time_scale=scale, prediction="velocity")
        output = trial.predict_raw(told, replace(batch, x=batch.x / broadcast_like(length, batch.x), t=1 - tau))
        velocities = (
            replace(reading, prediction=kind).to_velocity(output, batch.x, batch.t) for kind in ("noise", "data")
        )
        require(
            not any(is_clearly_lower(squared_errors(velocity, batch), flow, _CLEARLY) for velocity in velocities),
            "The teacher does not behave like a flow model: it fits better as a diffusion model, whose path from noise "
            f"to data is not straight. Use a rectified-flow model, {_UNCHECKED}",
        )


def _spaces(trial: RiskMeter, train: ImageSet, given: Any) -> list[Any]:
    """The usual ones. One that hardly differs from the `given` gives way to it."""
    usual: list[Any]
    if trial.vae:
        usual = [trial.vae.scale, 1.0, 0.18215]
    else:
        own = PixelRange.from_images(train[:10_000].read()[0])
        usual = [PixelRange(), PixelRange.parse([0, 1]), own, *[_IMAGENET] * (train.shape[0] == 3)]
    spaces = [] if given is None else [given]
    for space in usual:
        spaces += [space] * all(_distance(space, other, train.shape[0]) > 0.1 for other in spaces)
    return spaces


def _distance(a: Any, b: Any, channels: int) -> float:
    if not isinstance(a, PixelRange):
        return abs(a - b) / b
    ends = torch.tensor([0, 255], dtype=torch.uint8).expand(1, channels, 1, 2)
    return float((a.encode(ends) - b.encode(ends)).abs().max())


def _misfit(trial: RiskMeter, reading: Convention, count: int) -> float:
    shares = []
    for time in (0.1, 0.35, 0.6, 0.85):
        batch = trial.make_batch(reading, torch.full((min(count, len(trial.images)),), time), trial.labels)
        v = trial.predict_velocity(reading, batch).double()
        if not v.isfinite().all():
            return float("inf")
        residual = batch.u - v
        centred = [(part - part.mean((0, 2, 3), keepdim=True)).flatten() for part in (batch.x.double(), v, residual)]
        design = torch.stack(centred[:2], 1)
        left = centred[2] - design @ torch.linalg.lstsq(design, centred[2][:, None]).solution[:, 0]
        shares.append(1 - float(left.square().sum() / residual.square().sum()))
    return sum(shares) / len(shares)


def _space(trial: RiskMeter, reading: Convention, name: str, misfits: dict[Any, float], known: Known) -> Any:
    best, *others = sorted(misfits, key=misfits.__getitem__)
    if name in known:
        require(
            misfits[best] > _FITS or misfits[known[name]] < max(_FITS, 3 * misfits[best]),
            f"The teacher does not fit {format_override(name, known[name])}, and does fit {format_override(name, best)}: "
            "set that, or leave it unset.",
        )
        return known[name]
    if misfits[best] > _FITS:
        timings = _timings(trial, reading, _FEW)  # in a wrong range, the right one may not be the first
        likely = sorted(timings, key=lambda timing: float(timings[timing].mean()))[:4]
        fitted = [replace(timing, **{name: _from_samples(trial, timing)}) for timing in likely]
        least, index = min((_misfit(trial, other, DETECTION_IMAGES), index) for index, other in enumerate(fitted))
        free = getattr(fitted[index], name)
        require(
            least > misfits[best] / 3,
            f"None of the usual ranges fits the teacher, whose samples suggest about '{format_override(name, free)}'. Set the "
            f"values that it was trained with; or '{format_override(name, best)}', if these images are of another kind.",
        )
    require(
        misfits[best] < _NO_FLOW,
        f"The teacher does not behave like a flow model of these images: {misfits[best]:.0%} of its risk is an offset "
        f"or a factor. Use a rectified-flow model with its own images, set {format_override(name, '…')}, {_UNCHECKED}",
    )
    if others and misfits[others[0]] < 1.25 * misfits[best] + 0.001:
        raise UserError(
            f"Two ranges fit the teacher alike: set '{format_override(name, best)}' or '{format_override(name, others[0])}'."
        )
    return best


def _from_samples(trial: RiskMeter, reading: Convention) -> Any:
    """The range in which real images have the mean and deviation of the network's samples."""
    start = trial.make_batch(reading, torch.zeros(min(64, len(trial.images))), trial.labels).to(trial.network.device)
    samples = Sampling(12, "multistep").run(trial.network.with_convention(reading), start.x, start.labels).cpu()
    if trial.vae:
        return round(
            (reading.latent_scale or trial.vae.scale) * float(samples.std() / trial.encode_images(reading).std()), 4
        )
    real = trial.images.read()[0] / 255
    std = real.std((0, 2, 3)) / samples.std((0, 2, 3))
    return PixelRange.from_moments(real.mean((0, 2, 3)) - std * samples.mean((0, 2, 3)), std.clamp(min=1e-3))


def _vae_pixels(trial: RiskMeter, vae: Any) -> PixelRange:
    """diffusers' own range, unless the autoencoder reconstructs clearly better in [0, 1]."""
    pixels = trial.images[:_FEW].read()[0]

    def errors(candidate: PixelRange) -> Tensor:
        space = make_space(Convention(pixels=candidate), vae)
        again = space.decode(space.encode(pixels).to(trial.network.device)).cpu()
        return (again - PixelRange().encode(pixels)).square().flatten(1).mean(1)

    other = PixelRange.parse([0, 1])
    if is_clearly_lower(errors(other), errors(PixelRange()), 0.5):
        log.info("The autoencoder reconstructs best with %s.", format_override("pixels", other))
        return other
    return PixelRange()
