"""Measuring a network's convention on real images: its timing and its range, each of which needs the other."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from rfdistill.data.images import ImageSet
from rfdistill.errors import UserError
from rfdistill.models.convention import Convention, format_override
from rfdistill.models.detect.risk_meter import RiskMeter, is_clearly_lower
from rfdistill.models.detect.space import choose_space, detect_vae_pixels, list_spaces, measure_misfit
from rfdistill.models.detect.timing import (
    DETECTION_IMAGES,
    FEW_IMAGES,
    RISK_TIMES,
    TIE_MARGIN,
    KnownFields,
    choose_timing,
    find_lowest_risk,
    list_timing_fields,
    measure_diffusions,
    measure_timings,
)
from rfdistill.models.schedule import FLOW

log = logging.getLogger(__name__)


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
        still = meter.measure_zero_field_risk(start, meter.spread_times(*RISK_TIMES)[:count])
        return min(float(risk.mean() / still) for risk in risks.values())

    def guess(self, meter: RiskMeter, time_table: int | None) -> Convention:
        """Return the timing and range that suit the `meter`'s call best on a few images, with no null class.

        Each needs the other to be about right, so both are found roughly before either is judged. `time_table` is
        the size of the embedding that the time is looked up in, if any.
        """
        start, key = replace(self._start_for(time_table), null_class=None), str(meter.network.adapter.architecture)
        if key not in self._guesses and not self._is_recorded:
            starts = (replace(start, **{self._space_field: space}) for space in self._spaces)
            guesses = [find_lowest_risk(measure_timings(meter, convention, FEW_IMAGES)) for convention in starts]
            flow = min(guesses, key=lambda convention: measure_misfit(meter, convention, FEW_IMAGES))
            # Diffusion models hardly ever use another range than the first, so they are tried in that one.
            first = replace(start, **{self._space_field: self._spaces[0]})
            diffusions = measure_diffusions(meter, first, self.known, time_table, FEW_IMAGES)
            diffusion = find_lowest_risk(diffusions)
            measure = partial(meter.measure_relative_risks, t=meter.spread_times(*RISK_TIMES))
            is_credible = diffusions[diffusion].isfinite().all()
            is_diffusion = is_credible and is_clearly_lower(measure(diffusion), measure(flow), TIE_MARGIN)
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
            space: measure_misfit(meter, replace(settled, **{space_field: space}), DETECTION_IMAGES)
            for space in self._spaces
        }
        space = choose_space(meter, settled, space_field, misfits, known)
        start = replace(self._start_for(time_table), null_class=settled.null_class, **{space_field: space})
        timings = measure_timings(meter, start, DETECTION_IMAGES)
        is_stated = known.get("schedule", FLOW) != FLOW or "timesteps" in known or known.get("prediction") == "v"
        if rough.diffusion or is_stated:
            timings |= measure_diffusions(meter, start, self.known, time_table, DETECTION_IMAGES)
        chosen = choose_timing(meter, self.train, timings, known)
        risk, chosen = timings[chosen].mean(), _check_ends(meter, chosen, may_shrink="time_scale" not in known)
        if unknown := [key for key in (*list_timing_fields(chosen), space_field) if key not in known]:
            measured = " ".join(format_override(key, getattr(chosen, key)) for key in unknown)
            log.info("Measured on %d images: %s (risk %.3f).", len(meter.images), measured, risk)
        return chosen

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
    risk = float(meter.measure_risks(convention, meter.spread_times(*RISK_TIMES), meter.labels).mean())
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
