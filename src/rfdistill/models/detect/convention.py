"""Measuring a network's convention on real images: its timing and its range, each of which needs the other."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from rfdistill.data.images import ImageSet
from rfdistill.models.convention import Convention, format_override
from rfdistill.models.detect import fit
from rfdistill.models.detect.curve import FINE, ROUGH, measure_curve, scan_lengths
from rfdistill.models.detect.fit import DETECTION_IMAGES, FEW_IMAGES, RISK_TIMES, measure_misfit
from rfdistill.models.detect.risk_meter import RiskMeter, is_clearly_lower
from rfdistill.models.detect.scaling import check_value_scale
from rfdistill.models.detect.space import (
    choose_space,
    detect_vae_pixels,
    fit_space_to_samples,
    list_spaces,
    round_space,
)
from rfdistill.models.detect.timing import (
    TIE_MARGIN,
    KnownFields,
    choose_timing,
    find_lowest_risk,
    list_timing_fields,
    measure_diffusions,
    measure_timings,
)
from rfdistill.models.schedule import BETAS, FLOW

log = logging.getLogger(__name__)

_CURVE_MARGIN = 0.05  # the share of the risk by which a measured curve must beat a reading that has fewer numbers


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
    _scans: dict[str, Convention] = field(default_factory=dict)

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
        return list_spaces(self.meter, self.train, self.known.get(self._space_field))

    @cached_property
    def _start(self) -> Convention:
        """The convention from which the search starts: what is known, and the autoencoder's pixel range."""
        start = Convention(**self.known)
        if self.meter.vae and "pixels" not in self.known:
            return replace(start, pixels=detect_vae_pixels(self.meter, self.meter.vae))
        return start

    def screen(self, meter: RiskMeter, time_table: int | None) -> float:
        """Return the lowest risk of the `meter`'s call under any timing, over that of no velocity at all.

        It is measured on very few images, in one range.
        """
        start = replace(self._start_for(time_table), null_class=None)
        count = FEW_IMAGES // 2
        risks = measure_timings(meter, start, count) | measure_diffusions(meter, start, self.known, time_table, count)
        risks |= scan_lengths(meter, start, time_table, count)
        still = meter.measure_zero_field_risk(start, meter.spread_times(*RISK_TIMES)[:count])
        return min(float(risk.mean() / still) for risk in risks.values())

    def guess(self, meter: RiskMeter, time_table: int | None) -> Convention:
        """Return the timing and range that suit the `meter`'s call best on a few images, with no null class.

        Each needs the other to be about right, so both are found roughly before either is judged. `time_table` is
        the size of the embedding that the time is looked up in, if any.
        """
        start, key = replace(self._start_for(time_table), null_class=None), str(meter.network.adapter.architecture)
        if key not in self._guesses and not self._is_recorded:
            self._guesses[key], self._scans[key] = self._guess(meter, start, time_table)
        return self._guesses.get(key, start)

    def _guess(self, meter: RiskMeter, start: Convention, time_table: int | None) -> tuple[Convention, Convention]:
        """Return the likeliest reading, and that from which a DDPM's curve would be measured."""
        starts = [replace(start, **{self._space_field: space}) for space in self._spaces]
        guesses = [find_lowest_risk(measure_timings(meter, convention, FEW_IMAGES)) for convention in starts]
        flow = min(guesses, key=lambda convention: measure_misfit(meter, convention, FEW_IMAGES))
        # Diffusion models seldom use another range than the first, so they are tried in that one.
        named = measure_diffusions(meter, starts[0], self.known, time_table, FEW_IMAGES)
        scanned = scan_lengths(meter, starts[0], time_table, FEW_IMAGES)
        best = flow
        for risks, margin in ((named, TIE_MARGIN), (scanned, _CURVE_MARGIN)):
            if risks[other := find_lowest_risk(risks)].isfinite().all() and _is_better(meter, other, best, margin):
                best = other
        return best, find_lowest_risk(scanned)

    def read_roughly(self, meter: RiskMeter, time_table: int | None) -> Convention:
        """Return the likeliest reading of the `meter`'s network and data, with a rough curve if it needs one."""
        start = replace(self._start_for(time_table), null_class=None)
        return self._add_curve(meter, *self._guess(meter, start, time_table), time_table)

    def _add_curve(self, meter: RiskMeter, guess: Convention, scan: Convention, time_table: int | None) -> Convention:
        """Return the `guess`, or the DDPM whose curve is roughly measured from the `scan`, if that fits better."""
        if guess != scan and fit.is_plainly_right(meter, guess):
            return guess
        curve = measure_curve(meter, scan, ROUGH, time_table)
        return curve if curve and (guess == scan or _is_better(meter, curve, guess, _CURVE_MARGIN)) else guess

    def _try_other_ranges(self, meter: RiskMeter, rough: Convention, time_table: int | None) -> Convention:
        """Return the `rough` reading, or a DDPM's in another range if that fits far better.

        A curve bends to a wrong range, so each range has its own. After the usual ones come those that the best
        reading's samples suggest.
        """
        key, misfits = self._space_field, {rough: measure_misfit(meter, rough, FEW_IMAGES)}
        waiting = self._spaces[1:]
        for _ in range(len(waiting) + 2):
            best = min(misfits, key=misfits.__getitem__)
            if misfits[best] < fit.GOOD_MISFIT or not (waiting or self._is_measured_curve(best)):
                break
            space = waiting.pop(0) if waiting else round_space(fit_space_to_samples(meter, best))
            if curve := _measure_rough_curve(meter, replace(rough, **{key: space}), time_table):
                misfits[curve] = measure_misfit(meter, curve, FEW_IMAGES)
        best = min(misfits, key=misfits.__getitem__)
        if misfits[best] > min(misfits[rough] / 3, 2 * fit.GOOD_MISFIT):
            return rough
        if getattr(best, key) not in self._spaces:
            self._spaces.append(getattr(best, key))
        return best

    def detect(
        self, meter: RiskMeter, time_table: int | None, settle_labels: Callable[[Convention], Convention]
    ) -> Convention:
        """Return the convention of the `meter`'s call, or raise `UserError`. `settle_labels` adds the null class."""
        known, space_field = self.known, self._space_field
        rough = self.guess(meter, time_table)
        if not self._is_recorded:
            rough = self._add_curve(meter, rough, self._scans[str(meter.network.adapter.architecture)], time_table)
        if space_field not in known:
            rough = self._try_other_ranges(meter, rough, time_table)
        rough = replace(rough, null_class=known.get("null_class"))
        check_scale = partial(check_value_scale, meter, read=partial(self.read_roughly, time_table=time_table))
        try:
            fit.require_flow(meter, rough)
        except fit.MisfitError:
            check_scale(rough)
            raise
        settled = settle_labels(rough)
        if self._is_recorded:
            return settled
        check_scale(settled)
        space = choose_space(meter, settled, space_field, self._spaces, known)
        start = replace(self._start_for(time_table), null_class=settled.null_class, **{space_field: space})
        timings = self._measure_finalists(meter, start, settled, time_table)
        chosen = choose_timing(meter, self.train, timings, known)
        _require_fit(meter, chosen)
        risk, chosen = timings[chosen].mean(), _check_ends(meter, chosen, may_shrink="time_scale" not in known)
        keys, found = [*list_timing_fields(chosen), space_field], []
        if self._is_measured_curve(chosen):
            keys, found = ["prediction", space_field], [_describe_curve(chosen)]
        if found := [*found, *(format_override(key, getattr(chosen, key)) for key in keys if key not in known)]:
            log.info("Measured on %d examples: %s (risk %.3f).", len(meter.images), " ".join(found), risk)
        return chosen

    def _measure_finalists(
        self, meter: RiskMeter, start: Convention, rough: Convention, time_table: int | None
    ) -> dict[Convention, Tensor]:
        """Return the risks of all images under each timing that may be right, in the range of `start`."""
        known, curve = self.known, None
        if self._is_measured_curve(rough):
            curve = rough
            if getattr(rough, self._space_field) != getattr(start, self._space_field):
                curve = _measure_rough_curve(meter, start, time_table)
            curve = curve and measure_curve(
                meter, replace(curve, null_class=start.null_class), FINE, time_table, known.get("timesteps")
            )
        measure = partial(meter.measure_risks, t=meter.spread_times(*RISK_TIMES), labels=meter.labels)
        if curve and known.get("schedule") != FLOW and known.keys().isdisjoint({"name", "prediction"}):
            # The curve has beaten the flows already, so the best of them on a few images is rival enough.
            flow = find_lowest_risk(measure_timings(meter, start, FEW_IMAGES // 2))
            timings = {flow: measure(flow)}
        else:
            timings = measure_timings(meter, start, DETECTION_IMAGES)
        is_stated = known.get("schedule", FLOW) != FLOW or "timesteps" in known or known.get("prediction") == "v"
        if rough.diffusion or is_stated:
            timings |= measure_diffusions(meter, start, known, time_table, DETECTION_IMAGES)
        if curve and _is_better(meter, curve, find_lowest_risk(timings), _CURVE_MARGIN):
            timings[curve] = measure(curve)
        return timings

    def _is_measured_curve(self, convention: Convention) -> bool:
        return convention.schedule == BETAS and convention.betas != self.known.get("betas")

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


def _measure_rough_curve(meter: RiskMeter, start: Convention, time_table: int | None) -> Convention | None:
    """Return the network as a DDPM with a roughly measured curve, in the range of `start`, or None if it is none."""
    scanned = scan_lengths(meter, start, time_table, FEW_IMAGES // 2)
    scan = find_lowest_risk(scanned)
    return measure_curve(meter, scan, ROUGH, time_table) if scanned[scan].isfinite().all() else None


def _is_better(meter: RiskMeter, first: Convention, second: Convention, margin: float) -> bool:
    """Say whether the `first` reading has a clearly lower risk than the `second`.

    A narrower range has a lower risk whatever the network does, so between two ranges the misfit decides.
    """
    times = meter.spread_times(*fit.CURVE_TIMES)
    risks, other_risks = (meter.measure_relative_risks(reading, times) for reading in (first, second))
    if (first.pixels, first.latent_scale) == (second.pixels, second.latent_scale):
        return is_clearly_lower(risks, other_risks, margin)
    misfit, other_misfit = (measure_misfit(meter, reading, FEW_IMAGES) for reading in (first, second))
    return bool(misfit < other_misfit and risks.mean() < 1.5 * other_risks.mean())


def _require_fit(meter: RiskMeter, convention: Convention) -> None:
    """Raise `MisfitError` unless the best reading is also a right one."""
    misfit = measure_misfit(meter, convention, DETECTION_IMAGES // 2)
    if misfit > fit.WORST_MISFIT:
        raise fit.refuse_reading(meter, f"at best, {misfit:.0%} of its risk is an offset or a factor")
    if not fit.is_on_time(meter, convention, 0.4, 0.1):
        raise fit.refuse_reading(meter, "at best, it denoises clearly better when it is told another time")


def _describe_curve(convention: Convention) -> str:
    """Describe a measured curve by its length, and by the share of signal at its ends and its middle."""
    power = (1 - torch.tensor(convention.betas)).cumprod(0)
    is_count = convention.time_scale == convention.timesteps
    length = f"{convention.timesteps} timesteps" if is_count else f"a time up to {convention.time_scale:.3g}"
    levels = ", ".join(f"{power[index]:.3g}" for index in (0, len(power) // 2, -1))
    return f"a diffusion model with {length}, over which alphas_cumprod falls through {levels};"
