"""Checking that a network makes use of each condition that it is given."""

import logging
from dataclasses import replace

import torch

from rfdistill.errors import require
from rfdistill.flow.conditions import Conditions, drop_condition
from rfdistill.models.convention import Convention
from rfdistill.models.detect.fit import UNCHECKED, is_trained, measure_knowledge, regress
from rfdistill.models.detect.risk_meter import RiskMeter, is_clearly_lower
from rfdistill.models.detect.scaling import check_condition_scales

log = logging.getLogger(__name__)

_RELIES = 0.5  # other conditions change the output by this share of all that is not affine in the input
_GAIN = 0.05  # in knowledge, beyond chance


def check_conditions(meter: RiskMeter, convention: Convention) -> Convention:
    """Return `convention`, after raising `UserError` for a condition that changes nothing, or a null one that fails.

    So it does for conditions that are not normalised as in training, or that belong to other samples.
    """
    check_condition_scales(meter, convention)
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
        check_pairing(meter, convention)
        log.info("The teacher makes little use of its conditions.")
    if meter.network.has_null_class:
        meter.tally.last_error = None
        require(
            meter.measure_risks(convention, times, drop_condition(conditions)).isfinite().all(),
            f"The teacher fails on its null condition ({meter.tally.last_error or 'its output is not finite'}): set "
            "teacher.null_condition to what it was trained with.",
        )
    return convention


def check_pairing(meter: RiskMeter, convention: Convention) -> None:
    """Raise `UserError` if a trained network relies on its conditions, yet an example's own are of no more help.

    That does not depend on what the network predicts, so it holds under a wrong reading too.
    """
    conditions = meter.images.read_conditions()
    shuffled = meter.with_values(dict(conditions.roll(1).tensors))
    batch = meter.make_batch(convention, torch.full((len(conditions),), 0.5), conditions)
    output, other = (meter.predict_raw(convention, replace(batch, labels=y)) for y in (conditions, shuffled.labels))
    relies = (output - other).square().sum() > _RELIES * regress(output, batch.x)
    knowledge, other_knowledge = (measure_knowledge(each, convention, 0.5) for each in (meter, shuffled))
    require(
        not (relies and is_trained(meter, convention)) or knowledge > other_knowledge + _GAIN,
        "The teacher relies on its conditions, yet does no better with each example's own than with another's: save "
        f"them in the samples' order, and scaled as in training. {UNCHECKED}",
    )
