"""Measuring a network's *timing*: its schedule, the direction and scale of its time, and what it predicts.

Timings are compared by their risk on real images.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rfdistill.data.images import ImageSet
from rfdistill.errors import require
from rfdistill.models.convention import Convention, format_override
from rfdistill.models.detect.fit import CURVE_TIMES, FEW_IMAGES, RISK_TIMES, MisfitError
from rfdistill.models.detect.risk_meter import RiskMeter, is_clearly_lower, squared_errors
from rfdistill.models.schedule import BETAS, EDM, FLOW
from rfdistill.settings.teacher import CONVENTIONS

_MANY_IMAGES = 1536
_TIMING_FIELDS = ("schedule", "timesteps", "name", "time_scale", "prediction")
_TIME_SCALES = (1.0, 10.0, 100.0, 1000.0)
_FLOW_PREDICTIONS = ("velocity", "data", "noise", "negative_velocity")
DDPM_PREDICTIONS = ("v", "noise", "data")
ROUND_NUMBERS = tuple(int(digits * 10**power) for power in (1, 2, 3) for digits in (1, 2, 2.5, 3, 4, 5, 6, 8))
TIE_MARGIN, _CLEAR_MARGIN = 0.01, 0.1  # shares of the risk

KnownFields = Mapping[str, Any]  # the fields of a `Convention` that are set or recorded


def measure_timings(meter: RiskMeter, start: Convention, count: int) -> dict[Convention, Tensor]:
    """Return the risks of `count` images under each timing of a flow. `start`'s scale replaces those near it."""
    scales = [start.time_scale, *(scale for scale in _TIME_SCALES if not 0.5 < scale / start.time_scale < 2)]
    risks: dict[Convention, Tensor] = {}
    for name, scale in product(CONVENTIONS, scales):
        timing = replace(start, schedule=FLOW, timesteps=Convention.timesteps, betas=None, name=name, time_scale=scale)
        risks |= measure_predictions(meter, timing, _FLOW_PREDICTIONS, count)
    # Hardly any model predicts the velocity against its own time, so that has to be plain to see.
    usual = {r: e for r, e in risks.items() if r.prediction != "negative_velocity" or r.prediction == start.prediction}
    return (
        risks
        if is_clearly_lower(risks[find_lowest_risk(risks)], risks[find_lowest_risk(usual)], 2 * TIE_MARGIN)
        else usual
    )


def measure_diffusions(
    meter: RiskMeter, start: Convention, known: KnownFields, time_table: int | None, count: int
) -> dict[Convention, Tensor]:
    """Return the risks of `count` images under each timing of EDM's, and of a DDPM whose schedule is `known`."""
    start, risks = replace(start, name="data_to_noise"), {}
    if known.get("schedule", FLOW) not in (FLOW, EDM):
        ddpm = replace(start, schedule=known["schedule"], betas=known.get("betas"))

        def measure(timesteps: int, count: int, times: tuple[float, float]) -> dict[Convention, Tensor]:
            scales = {float(timesteps), known.get("time_scale", 1.0)}
            timings = (replace(ddpm, timesteps=timesteps, time_scale=scale) for scale in scales)
            return merge(measure_predictions(meter, timing, DDPM_PREDICTIONS, count, times) for timing in timings)

        if not (timesteps := known.get("timesteps") or time_table):
            lengths = merge(measure(length, FEW_IMAGES // 2, CURVE_TIMES) for length in ROUND_NUMBERS)
            timesteps = find_lowest_risk(lengths).timesteps
        risks = measure(timesteps, count, RISK_TIMES)
    edm = replace(start, schedule=EDM, timesteps=Convention.timesteps, betas=None)
    edm = replace(edm, time_scale=known.get("time_scale", 1.0))
    for predictions in (("data",), ("noise", "v")):  # a denoiser and a bare network get different inputs
        risks |= measure_predictions(meter, edm, predictions, count)
    return risks


def measure_predictions(
    meter: RiskMeter,
    timing: Convention,
    predictions: Sequence[str],
    count: int,
    times: tuple[float, float] = RISK_TIMES,
) -> dict[Convention, Tensor]:
    """Return the risks of `count` images under `timing` with each of `predictions`, from one call of the network."""
    batch = meter.make_batch(timing, meter.spread_times(*times)[:count], meter.labels)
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


def merge(tables: Iterable[Mapping[Convention, Tensor]]) -> dict[Convention, Tensor]:
    """Return several tables of risks as one."""
    return {convention: risks for table in tables for convention, risks in table.items()}


def list_timing_fields(convention: Convention) -> tuple[str, ...]:
    """Return the timing fields that say something of a network with this convention's schedule."""
    if convention.schedule == FLOW:
        return "name", "time_scale", "prediction"
    return (
        ("schedule", "prediction")
        if convention.schedule == EDM
        else ("schedule", "timesteps", "time_scale", "prediction")
    )


def find_lowest_risk(risks: Mapping[Convention, Tensor]) -> Convention:
    """Return the convention with the lowest mean risk."""
    return min(risks, key=lambda convention: float(risks[convention].mean()))


def _format_differences(convention: Convention, other: Convention) -> str:
    """Write the timing fields in which `convention` differs from `other` as command-line overrides."""
    return " ".join(
        format_override(key, getattr(convention, key))
        for key in _TIMING_FIELDS
        if getattr(convention, key) != getattr(other, key)
    )


def choose_timing(
    meter: RiskMeter, train: ImageSet, risks: Mapping[Convention, Tensor], known: KnownFields
) -> Convention:
    """Return the best timing that agrees with what is `known`, or raise `UserError` if another is clearly better."""
    allowed = {reading: risk for reading, risk in risks.items() if _agrees(reading, known)}
    require(allowed, "No model has this teacher.schedule, convention and prediction together: leave them unset.")
    best, chosen = find_lowest_risk(risks), find_lowest_risk(allowed)
    if is_clearly_lower(risks[best], risks[chosen], _CLEAR_MARGIN):
        advice = " ".join(format_override(key, getattr(best, key)) for key in list_timing_fields(best))
        other_way = f"another way: set {advice}, or leave them unset"
        if best.schedule == BETAS:
            other_way = (
                f"as a diffusion model that predicts {best.prediction}, on the noise levels that were measured: leave "
                "teacher.schedule, timesteps, convention, time_scale and prediction unset"
            )
        raise MisfitError(
            f"The teacher's risk is {risks[chosen].mean():.3f} as it is set, but {risks[best].mean():.3f} {other_way}."
        )
    tied = [convention for convention in allowed if not is_clearly_lower(risks[chosen], risks[convention], TIE_MARGIN)]
    if len(tied) > 1:
        chosen = _break_tie(meter, train, sorted(tied, key=lambda convention: float(risks[convention].mean())))
    for factor in (0.5, 2) if "time_scale" not in known and chosen.schedule == FLOW else ():
        near = replace(chosen, time_scale=factor * chosen.time_scale)
        require(
            not is_clearly_lower(
                meter.measure_risks(near, meter.spread_times(*RISK_TIMES), meter.labels), risks[chosen], TIE_MARGIN
            ),
            f"The teacher's time scale is no power of ten: {near.time_scale:g} fits better than {chosen.time_scale:g}. "
            "Set teacher.time_scale to the factor that it was trained with.",
        )
    return chosen


def _agrees(reading: Convention, known: KnownFields) -> bool:
    """Say whether a timing has the fields that are `known`. A measured curve has been held to its length already."""
    is_measured = reading.betas is not None and reading.betas != known.get("betas")
    if is_measured and "betas" in known:
        return False
    keys = ("schedule", "name", "prediction") if is_measured else _TIMING_FIELDS
    return all(getattr(reading, key) == known[key] for key in keys if key in known)


def _break_tie(meter: RiskMeter, train: ImageSet, tied: list[Convention]) -> Convention:
    """Choose among timings with nearly equal risks, on more images, or raise `UserError` naming two that stay tied.

    A briefly trained network hardly uses its time, so the usual scale of its kind stands if the images bear it out.
    """
    usual = min(
        tied, key=lambda convention: (abs(convention.time_scale - meter.network.usual_time_scale), -convention.sign)
    )
    larger_meter = meter.with_images(train[np.arange(_MANY_IMAGES) % len(train)])
    risks = {
        convention: larger_meter.measure_risks(convention, larger_meter.spread_times(*RISK_TIMES), larger_meter.labels)
        for convention in tied
    }
    best = find_lowest_risk(risks)
    chosen = best if is_clearly_lower(risks[best], risks[usual], TIE_MARGIN) else usual
    for other in (convention for convention in tied if convention != chosen):
        same = risks[other].allclose(risks[chosen], rtol=1e-4)  # it makes no use of its time at all
        by_default = meter.network.adapter.is_builtin and chosen == usual == replace(other, time_scale=usual.time_scale)
        if not (same or by_default or is_clearly_lower(risks[chosen], risks[other], 0)):
            raise MisfitError(
                f"Two readings of the teacher fit alike, with risks {risks[chosen].mean():.3f} and "
                f"{risks[other].mean():.3f}: set {_format_differences(chosen, other)} "
                f"or {_format_differences(other, chosen)}."
            )
    return chosen
