"""Checking that a network makes use of each condition that it is given."""

import logging
from dataclasses import replace

import torch

from rfdistill.errors import require
from rfdistill.flow.conditions import Conditions, drop_condition
from rfdistill.models.convention import Convention
from rfdistill.models.detect.risk_meter import RiskMeter, is_clearly_lower

log = logging.getLogger(__name__)


def check_conditions(meter: RiskMeter, convention: Convention) -> Convention:
    """Return `convention`, after raising `UserError` for a condition that changes nothing, or a null one that fails.

    Warn if the examples' own conditions do no better than others', as when the arrays are in different orders.
    """
    conditions, times = meter.images.read_conditions(), meter.spread_times(0.06, 0.5)
    batch = meter.make_batch(convention, times, conditions)
    output = meter.predict_raw(convention, batch)
    for name, tensor in conditions.tensors.items():
        others = Conditions({**conditions.tensors, name: tensor.roll(1, 0)})
        require(
            tensor.equal(others.tensors[name])
            or not torch.allclose(
                output,
                meter.predict_raw(convention, replace(batch, labels=others)),
                rtol=0,
                atol=1e-6 * float(output.abs().max()),
            ),
            f"The condition {name} changes nothing in the teacher's output: take it out of data.conditions, or place "
            "it in teacher.call.",
        )
    own, other = (meter.measure_risks(convention, times, labels) for labels in (conditions, conditions.roll(1)))
    if not is_clearly_lower(own, other, 0):
        log.warning(
            "The teacher's risk is %.3f with each example's own conditions, and %.3f with another's: check that "
            "they are in the samples' order, and scaled as in training.",
            *(own.mean(), other.mean()),
        )
    if meter.network.has_null_class:
        meter.tally.last_error = None
        require(
            meter.measure_risks(convention, times, drop_condition(conditions)).isfinite().all(),
            f"The teacher fails on its null condition ({meter.tally.last_error or 'its output is not finite'}): set "
            "teacher.null_condition to what it was trained with.",
        )
    return convention
