"""Measuring a network's *timing*: its schedule, the direction and scale of its time, and what it predicts.

Timings are compared by their risk on real images.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rfdistill.data.images import ImageSet
from rfdistill.errors import require
from rfdistill.models.convention import Convention, format_override
from rfdistill.models.detect.risk_meter import RiskMeter, is_clearly_lower, squared_errors
from rfdistill.models.schedule import DDPM_SCHEDULES, EDM, FLOW
from rfdistill.settings.teacher import CONVENTIONS

DETECTION_IMAGES, FEW_IMAGES, _MANY_IMAGES = 128, 32, 1536
_TIMING_FIELDS = ("schedule", "timesteps", "name", "time_scale", "prediction")
RISK_TIMES = 0.06, 0.94  # nearer the ends, a predicted image or noise is divided by almost nothing
_TIME_SCALES = (1.0, 10.0, 100.0, 1000.0)
_FLOW_PREDICTIONS = ("velocity", "data", "noise", "negative_velocity")
_USUAL_TIMESTEPS = (1000, 500, 400, 300, 200)
TIE_MARGIN, _CLEAR_MARGIN = 0.01, 0.1  # shares of the risk

KnownFields = Mapping[str, Any]  # the fields of a `Convention` that are set or recorded


def measure_timings(meter: RiskMeter, start: Convention, count: int) -> dict[Convention, Tensor]:
    """Return the risks of `count` images under each timing of a flow. `start`'s scale replaces those near it."""
    scales = [start.time_scale, *(scale for scale in _TIME_SCALES if not 0.5 < scale / start.time_scale < 2)]
    risks: dict[Convention, Tensor] = {}
    for name, scale in product(CONVENTIONS, scales):
        timing = replace(start, schedule=FLOW, timesteps=Convention.timesteps, name=name, time_scale=scale)
        risks |= _measure_predictions(meter, timing, _FLOW_PREDICTIONS, count)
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
    """Return the risks of `count` images under each timing of a diffusion model that is usual, or `known`."""
    start = replace(start, name="data_to_noise")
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


def _measure_predictions(
    meter: RiskMeter, timing: Convention, predictions: Sequence[str], count: int
) -> dict[Convention, Tensor]:
    """Return the risks of `count` images under `timing` with each of `predictions`, from one call of the network."""
    batch = meter.make_batch(timing, meter.spread_times(*RISK_TIMES)[:count], meter.labels)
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
    allowed = {
        r: e for r, e in risks.items() if all(getattr(r, key) == known[key] for key in _TIMING_FIELDS if key in known)
    }
    require(allowed, "No model has this teacher.schedule, convention and prediction together: leave them unset.")
    best, chosen = find_lowest_risk(risks), find_lowest_risk(allowed)
    advice = " ".join(format_override(key, getattr(best, key)) for key in list_timing_fields(best))
    require(
        not is_clearly_lower(risks[best], risks[chosen], _CLEAR_MARGIN),
        f"The teacher's risk is {risks[chosen].mean():.3f} as it is set, but {risks[best].mean():.3f} another way: "
        f"set {advice}, or leave them unset.",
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
        require(
            same or by_default or is_clearly_lower(risks[chosen], risks[other], 0),
            f"Two readings of the teacher fit alike, with risks {risks[chosen].mean():.3f} and "
            f"{risks[other].mean():.3f}: set {_format_differences(chosen, other)} "
            f"or {_format_differences(other, chosen)}.",
        )
    return chosen
