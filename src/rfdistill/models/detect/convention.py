"""Measuring a network's convention from its risk on real images: its time, what it predicts, and its pixels.

A *timing* is a schedule, a direction and a scale of time, and a prediction. Timings are compared by risk. Risks in
different pixel ranges are not comparable, so those are compared by *misfit*: the share of the risk that an affine
correction at each time would remove. A network that is read rightly has learnt that much early in its training.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rfdistill.data.images import ImageSet
from rfdistill.data.space import PixelRange
from rfdistill.errors import UserError, require
from rfdistill.flow.samplers import SAMPLERS
from rfdistill.flow.sampling import Sampling
from rfdistill.models.convention import Convention, format_override
from rfdistill.models.detect.risk_meter import RiskMeter, is_clearly_lower, make_space, squared_errors
from rfdistill.models.schedule import DDPM_SCHEDULES, EDM, FLOW
from rfdistill.settings.teacher import CONVENTIONS

log = logging.getLogger(__name__)

DETECTION_IMAGES, _FEW_IMAGES, _MANY_IMAGES = 128, 32, 1536
_TIMING_FIELDS = ("schedule", "timesteps", "name", "time_scale", "prediction")
_TIMES = 0.06, 0.94  # nearer the ends, a predicted image or noise is divided by almost nothing
_TIME_SCALES = (1.0, 10.0, 100.0, 1000.0)
_FLOW_PREDICTIONS = ("velocity", "data", "noise", "negative_velocity")
_USUAL_TIMESTEPS = (1000, 500, 400, 300, 200)
_IMAGENET = PixelRange((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
_TIE_MARGIN, _CLEAR_MARGIN = 0.01, 0.1  # shares of the risk
_GOOD_MISFIT, _WORST_MISFIT = 0.05, 0.3  # misfits
_UNCHECKED = "or set teacher.check=false to go on regardless."

KnownFields = Mapping[str, Any]  # the fields of a `Convention` that are set or recorded


@dataclass
class ConventionSearch:
    """Measures the fields of a convention that are not `known`, and checks those that are, on the `meter`'s images.

    What we `recorded` ourselves is only checked to be a flow. `train` supplies more images where those are too few.
    """

    meter: RiskMeter
    train: ImageSet
    known: KnownFields
    recorded: KnownFields
    _guesses: dict[str, Convention] = field(default_factory=dict)

    @property
    def _space_field(self) -> str:
        """The field of `Convention` that scales the data: `pixels`, or `latent_scale` for latents."""
        return "latent_scale" if self.meter.vae else "pixels"

    @property
    def _is_recorded(self) -> bool:
        """Whether the whole convention comes from a manifest of ours, so that nothing is left to measure."""
        return self.known == self.recorded and self._space_field in self.known

    @cached_property
    def _spaces(self) -> list[Any]:
        """The pixel ranges or latent scales to try."""
        return _candidate_spaces(self.meter, self.train, self.known.get(self._space_field))

    @cached_property
    def _start(self) -> Convention:
        """The convention from which the search starts: what is known, and the autoencoder's pixel range."""
        start = Convention(**self.known)
        if self.meter.vae and "pixels" not in self.known:
            return replace(start, pixels=_detect_vae_pixels(self.meter, self.meter.vae))
        return start

    def screen(self, meter: RiskMeter, time_table: int | None) -> float:
        """Return the lowest risk of the `meter`'s call under any timing, over that of no velocity at all.

        It is measured on very few images, in one range.
        """
        start = replace(self._start_for(time_table), null_class=None)
        count = _FEW_IMAGES // 2
        risks = _measure_timings(meter, start, count) | self._measure_diffusions(meter, start, time_table, count)
        still = meter.make_batch(start, meter.spread_times(*_TIMES)[:count], None).u.square().mean()
        return min(float(risk.mean() / still) for risk in risks.values())

    def guess(self, meter: RiskMeter, time_table: int | None) -> Convention:
        """Return the timing and range that suit the `meter`'s call best on a few images, with no null class.

        Each needs the other to be about right, so both are found roughly before either is judged. `time_table` is
        the size of the embedding that the time is looked up in, if any.
        """
        start, key = replace(self._start_for(time_table), null_class=None), str(meter.network.adapter.architecture)
        if key not in self._guesses and not self._is_recorded:
            starts = (replace(start, **{self._space_field: space}) for space in self._spaces)
            guesses = [_lowest_risk(_measure_timings(meter, convention, _FEW_IMAGES)) for convention in starts]
            flow = min(guesses, key=lambda convention: _measure_misfit(meter, convention, _FEW_IMAGES))
            # Diffusion models hardly ever use another range than the first, so they are tried in that one.
            first = replace(start, **{self._space_field: self._spaces[0]})
            diffusions = self._measure_diffusions(meter, first, time_table, _FEW_IMAGES)
            diffusion = _lowest_risk(diffusions)
            measure = partial(meter.measure_relative_risks, t=meter.spread_times(*_TIMES))
            is_credible = diffusions[diffusion].isfinite().all()
            is_diffusion = is_credible and is_clearly_lower(measure(diffusion), measure(flow), _TIE_MARGIN)
            self._guesses[key] = diffusion if is_diffusion else flow
        return self._guesses.get(key, start)

    def detect(
        self, meter: RiskMeter, time_table: int | None, settle_labels: Callable[[Convention], Convention]
    ) -> Convention:
        """Return the convention of the `meter`'s call, or raise `UserError`. `settle_labels` adds the null class."""
        known, space_field = self.known, self._space_field
        rough = replace(self.guess(meter, time_table), null_class=known.get("null_class"))
        _require_flow(meter, rough)
        if self._is_recorded:
            return settle_labels(rough)
        settled = settle_labels(rough)
        misfits = {
            space: _measure_misfit(meter, replace(settled, **{space_field: space}), DETECTION_IMAGES)
            for space in self._spaces
        }
        space = _choose_space(meter, settled, space_field, misfits, known)
        start = replace(self._start_for(time_table), null_class=settled.null_class, **{space_field: space})
        timings = _measure_timings(meter, start, DETECTION_IMAGES)
        is_stated = known.get("schedule", FLOW) != FLOW or "timesteps" in known or known.get("prediction") == "v"
        if rough.diffusion or is_stated:
            timings |= self._measure_diffusions(meter, start, time_table, DETECTION_IMAGES)
        chosen = _choose_timing(meter, self.train, timings, known)
        risk, chosen = timings[chosen].mean(), _check_ends(meter, chosen, may_shrink="time_scale" not in known)
        if unknown := [key for key in (*_list_timing_fields(chosen), space_field) if key not in known]:
            measured = " ".join(format_override(key, getattr(chosen, key)) for key in unknown)
            log.info("Measured on %d images: %s (risk %.3f).", len(meter.images), measured, risk)
        return chosen

    def _measure_diffusions(
        self, meter: RiskMeter, start: Convention, time_table: int | None, count: int
    ) -> dict[Convention, Tensor]:
        """Return the risks of `count` images under each timing of a diffusion model that is usual, or `known`."""
        known, start = self.known, replace(start, name="data_to_noise")
        stated = [known["schedule"]] if known.get("schedule", FLOW) not in (FLOW, EDM) else []
        lengths = [n for n in [known.get("timesteps") or time_table] if n] or _USUAL_TIMESTEPS
        risks: dict[Convention, Tensor] = {}
        for schedule, timesteps in product(dict.fromkeys([*stated, *DDPM_SCHEDULES]), lengths):
            # As a fraction, the cosine schedule is the same at any length.
            is_repeated = schedule == "ddpm_cosine" and timesteps != lengths[0]
            for scale in {float(timesteps), known.get("time_scale", timesteps if is_repeated else 1.0)}:
                timing = replace(start, schedule=schedule, timesteps=timesteps, time_scale=float(scale))
                risks |= _measure_predictions(meter, timing, ("v", "noise", "data"), count)
        edm = replace(start, schedule=EDM, timesteps=Convention.timesteps, time_scale=known.get("time_scale", 1.0))
        for predictions in (("data",), ("noise", "v")):  # a denoiser and a bare network get different inputs
            risks |= _measure_predictions(meter, edm, predictions, count)
        return risks

    def _start_for(self, time_table: int | None) -> Convention:
        """Return the starting convention, whose time scale, unless known, reaches the last row of a table of times."""
        if time_table and "time_scale" not in self.known:
            return replace(self._start, time_scale=time_table - 1.0)
        return self._start


def _check_ends(meter: RiskMeter, convention: Convention, may_shrink: bool) -> Convention:
    """Return `convention` if the network runs at t = 0, where sampling starts, and raise `UserError` if not.

    A table of times has no row for its very last moment. If `may_shrink`, the time scale then stops just short of it.
    """

    def run_at(t: float, tried: Convention) -> Tensor:
        """Return the module's output on four images at time `t`, and note any error in the tally."""
        meter.tally.last_error = None
        return meter.predict_raw(tried, meter.make_batch(tried, torch.full((4,), t), meter.labels))

    run_at(float(convention.sign > 0), convention)
    if meter.tally.last_error and may_shrink:
        convention = replace(convention, time_scale=0.999 * convention.time_scale)
    if not run_at(0.0, convention).isfinite().all():
        cause = meter.tally.last_error or "its output is not finite, as a Fourier time embedding's is at time 0"
        raise meter.network.adapter.give_up(f"The teacher fails at t = 0, where sampling starts ({cause}).")
    return convention


def _measure_timings(meter: RiskMeter, start: Convention, count: int) -> dict[Convention, Tensor]:
    """Return the risks of `count` images under each timing of a flow. `start`'s scale replaces those near it."""
    scales = [start.time_scale, *(scale for scale in _TIME_SCALES if not 0.5 < scale / start.time_scale < 2)]
    risks: dict[Convention, Tensor] = {}
    for name, scale in product(CONVENTIONS, scales):
        timing = replace(start, schedule=FLOW, timesteps=Convention.timesteps, name=name, time_scale=scale)
        risks |= _measure_predictions(meter, timing, _FLOW_PREDICTIONS, count)
    # Hardly any model predicts the velocity against its own time, so that has to be plain to see.
    usual = {r: e for r, e in risks.items() if r.prediction != "negative_velocity" or r.prediction == start.prediction}
    return risks if is_clearly_lower(risks[_lowest_risk(risks)], risks[_lowest_risk(usual)], 2 * _TIE_MARGIN) else usual


def _measure_predictions(
    meter: RiskMeter, timing: Convention, predictions: Sequence[str], count: int
) -> dict[Convention, Tensor]:
    """Return the risks of `count` images under `timing` with each of `predictions`, from one call of the network."""
    batch = meter.make_batch(timing, meter.spread_times(*_TIMES)[:count], meter.labels)
    conventions = [replace(timing, prediction=prediction) for prediction in predictions]
    output = meter.predict_raw(conventions[0], batch)
    risks = {}
    for convention in conventions:
        risk, untrained = (
            squared_errors(convention.to_velocity(o, batch.x, batch.t), batch) for o in (output, 0 * output)
        )
        # Read as v, even an output of zero is a fair linear denoiser, so the network has to beat that.
        is_credible = convention.schedule == FLOW or risk.mean() < (1 - _CLEAR_MARGIN) * untrained.mean()
        risks[convention] = risk if is_credible else torch.full_like(risk, torch.inf)
    return risks


def _list_timing_fields(convention: Convention) -> tuple[str, ...]:
    """Return the timing fields that say something of a network with this convention's schedule."""
    if convention.schedule == FLOW:
        return "name", "time_scale", "prediction"
    return (
        ("schedule", "prediction")
        if convention.schedule == EDM
        else ("schedule", "timesteps", "time_scale", "prediction")
    )


def _lowest_risk(risks: Mapping[Convention, Tensor]) -> Convention:
    """Return the convention with the lowest mean risk."""
    return min(risks, key=lambda convention: float(risks[convention].mean()))


def _format_differences(convention: Convention, other: Convention) -> str:
    """Write the timing fields in which `convention` differs from `other` as command-line overrides."""
    return " ".join(
        format_override(key, getattr(convention, key))
        for key in _TIMING_FIELDS
        if getattr(convention, key) != getattr(other, key)
    )


def _choose_timing(
    meter: RiskMeter, train: ImageSet, risks: Mapping[Convention, Tensor], known: KnownFields
) -> Convention:
    """Return the best timing that agrees with what is `known`, or raise `UserError` if another is clearly better."""
    allowed = {
        r: e for r, e in risks.items() if all(getattr(r, key) == known[key] for key in _TIMING_FIELDS if key in known)
    }
    require(allowed, "No model has this teacher.schedule, convention and prediction together: leave them unset.")
    best, chosen = _lowest_risk(risks), _lowest_risk(allowed)
    advice = " ".join(format_override(key, getattr(best, key)) for key in _list_timing_fields(best))
    require(
        not is_clearly_lower(risks[best], risks[chosen], _CLEAR_MARGIN),
        f"The teacher's risk is {risks[chosen].mean():.3f} as it is set, but {risks[best].mean():.3f} another way: "
        f"set {advice}, or leave them unset.",
    )
    tied = [convention for convention in allowed if not is_clearly_lower(risks[chosen], risks[convention], _TIE_MARGIN)]
    if len(tied) > 1:
        chosen = _break_tie(meter, train, sorted(tied, key=lambda convention: float(risks[convention].mean())))
    for factor in (0.5, 2) if "time_scale" not in known and chosen.schedule == FLOW else ():
        near = replace(chosen, time_scale=factor * chosen.time_scale)
        require(
            not is_clearly_lower(
                meter.measure_risks(near, meter.spread_times(*_TIMES), meter.labels), risks[chosen], _TIE_MARGIN
            ),
            f"The teacher's time scale is no power of ten: {near.time_scale:g} fits better than {chosen.time_scale:g}. "
            "Set teacher.time_scale to the factor that it was trained with.",
        )
    return chosen


def _break_tie(meter: RiskMeter, train: ImageSet, tied: list[Convention]) -> Convention:
    """Choose among timings with nearly equal risks, on more images, or raise `UserError` naming two that stay tied.

    A briefly trained network hardly uses its time, so the usual scale of its kind stands if the images bear it out.
    """
    usual = min(
        tied, key=lambda convention: (abs(convention.time_scale - meter.network.usual_time_scale), -convention.sign)
    )
    larger_meter = meter.with_images(train[np.arange(_MANY_IMAGES) % len(train)])
    risks = {
        convention: larger_meter.measure_risks(convention, larger_meter.spread_times(*_TIMES), larger_meter.labels)
        for convention in tied
    }
    best = _lowest_risk(risks)
    chosen = best if is_clearly_lower(risks[best], risks[usual], _TIE_MARGIN) else usual
    for other in (convention for convention in tied if convention != chosen):
        same = risks[other].allclose(risks[chosen], rtol=1e-4)  # it makes no use of its time at all
        by_default = meter.network.adapter.is_builtin and chosen == usual == replace(other, time_scale=usual.time_scale)
        require(
            same or by_default or is_clearly_lower(risks[chosen], risks[other], 0),
            f"Two readings of the teacher fit alike, with risks {risks[chosen].mean():.3f} and "
            f"{risks[other].mean():.3f}: set {_format_differences(chosen, other)} "
            f"or {_format_differences(other, chosen)}.",
        )
    return chosen


def is_flow(meter: RiskMeter, convention: Convention) -> bool:
    """Say whether the network behaves like a flow under `convention`."""
    try:
        _require_flow(meter, convention)
    except UserError:
        return False
    return True


def _require_flow(meter: RiskMeter, convention: Convention) -> None:
    """Raise `UserError` unless the network behaves like a flow under `convention`.

    Near t = 0 a velocity is −noise plus the mean image, and any flow does better than standing still.
    """
    meter.tally.last_error = None
    risk = float(meter.measure_risks(convention, meter.spread_times(*_TIMES), meter.labels).mean())
    if meter.tally.last_error:
        raise meter.network.adapter.give_up(f"The teacher fails on real images ({meter.tally.last_error}).")
    batch = meter.make_batch(convention, torch.full((len(meter.images),), 0.1), meter.labels)
    noise = meter.encode_images(convention) - batch.u
    slope = -float((meter.predict_velocity(convention, batch) * noise).sum() / noise.square().sum())
    zero_field_risk = float(batch.u.square().mean())
    if not (0.2 < slope < 1.5 and risk < 0.9 * zero_field_risk):
        raise meter.network.adapter.give_up(
            f"The teacher does not behave like a flow model under any convention: its risk is {risk:.2f} at best, "
            f"where no velocity at all has {zero_field_risk:.2f}, and it follows −noise with slope {slope:.2f}, where "
            "a flow has 1. It may be untrained, on another schedule, or called wrongly. "
            "With teacher.check=false, the run goes on regardless."
        )


def _candidate_spaces(meter: RiskMeter, train: ImageSet, stated: Any) -> list[Any]:
    """Return the usual pixel ranges, or latent scales. The `stated` one replaces any that hardly differs from it."""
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


def _measure_misfit(meter: RiskMeter, convention: Convention, count: int) -> float:
    """Return the share of the risk on `count` images that an affine correction at each time would remove."""
    shares = []
    for time in (0.1, 0.35, 0.6, 0.85):
        batch = meter.make_batch(convention, torch.full((min(count, len(meter.images)),), time), meter.labels)
        v = meter.predict_velocity(convention, batch).double()
        if not v.isfinite().all():
            return float("inf")
        residual = batch.u - v
        centred = [(part - part.mean((0, 2, 3), keepdim=True)).flatten() for part in (batch.x.double(), v, residual)]
        design = torch.stack(centred[:2], 1)
        left = centred[2] - design @ torch.linalg.lstsq(design, centred[2][:, None]).solution[:, 0]
        shares.append(1 - float(left.square().sum() / residual.square().sum()))
    return sum(shares) / len(shares)


def _choose_space(
    meter: RiskMeter, convention: Convention, space_field: str, misfits: dict[Any, float], known: KnownFields
) -> Any:
    """Return the pixel range or latent scale with the least misfit, or raise `UserError` if none or two fit."""
    override = partial(format_override, space_field)
    best, *others = sorted(misfits, key=misfits.__getitem__)
    if space_field in known:
        require(
            misfits[best] > _GOOD_MISFIT or misfits[known[space_field]] < max(_GOOD_MISFIT, 3 * misfits[best]),
            f"The teacher does not fit {override(known[space_field])}, and does fit {override(best)}: "
            "set that, or leave it unset.",
        )
        return known[space_field]
    if misfits[best] > _GOOD_MISFIT and convention.schedule == FLOW:
        # In a wrong range, the right timing may not be the first.
        timings = _measure_timings(meter, convention, _FEW_IMAGES)
        likely = sorted(timings, key=lambda timing: float(timings[timing].mean()))[:4]
        fitted = [replace(timing, **{space_field: _fit_space_to_samples(meter, timing)}) for timing in likely]
        least, index = min(
            (_measure_misfit(meter, other, DETECTION_IMAGES), index) for index, other in enumerate(fitted)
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


def _detect_vae_pixels(meter: RiskMeter, vae: Any) -> PixelRange:
    """Return the autoencoder's pixel range: [−1, 1], unless it reconstructs clearly better in [0, 1]."""
    pixels = meter.images[:_FEW_IMAGES].read()[0]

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
