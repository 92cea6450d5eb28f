"""Scores that see the condition: how well samples fit theirs, and how much the samples for one condition vary.

Each held-out example y gets two samples a and b, from different noise. The mean of ⟨a − y, b − y⟩ is the squared
distance from y to the centre of its condition's samples, whatever their spread. So a blur does not pass for a fit.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from rfdistill.evaluation.evaluator import Evaluator, SampleRequest, gather_batches
from rfdistill.evaluation.metrics import ReferenceFeatures
from rfdistill.evaluation.uncertainty import Estimate
from rfdistill.flow.fields import VelocityField
from rfdistill.runtime import ranks

MAX_EXAMPLES = 1000


@torch.no_grad()
def score_conditioning(evaluator: Evaluator, field: VelocityField, request: SampleRequest) -> dict[str, Estimate]:
    """Sample `field` twice for each of the `request`'s examples, and return the scores by name.

    `fit` is the distance from the samples' centre to their own example, over that to another: 1 if the condition is
    ignored. `variety` is the samples' spread around their centre, over the example's distance from it: 1 if they vary
    as real examples do, and 0 if they have collapsed. `joint_fd` is the FD of sample and condition together.
    If the examples have classes, `accuracy` is the share of samples that the classifier puts in their example's.
    """
    examples, joint, device = request.examples, evaluator.joint, evaluator.device
    assert examples is not None and joint is not None
    draws = (evaluator.iter_samples(field, replace(request, key=(*request.key, draw))) for draw in range(2))
    start, others = (
        ranks.shard_range(range(request.count)).start,
        examples[np.roll(np.arange(len(examples)), len(examples) // 2)],
    )
    products, generated, real, predictions = [], [], [], []
    for first, second in zip(*draws, strict=True):
        rows = slice(start, start := start + len(first))
        own, other = (part[rows].read_points()[0].to(device) for part in (examples, others))
        a, b = evaluator.space.clamp(first), evaluator.space.clamp(second)
        terms = (a - own) * (b - own), (a - other) * (b - other), (a - b).square() / 2
        products.append(torch.stack([term.flatten(1).double().mean(1) for term in terms], 1).cpu())
        conditions = examples[rows].read_conditions().to(device)
        generated.append(joint(a, conditions).cpu())
        if evaluator.classifier:
            classes = [evaluator.classifier(evaluator.to_pixels(x)).argmax(1) for x in (first, second)]
            predictions.append(torch.stack(classes, 1).cpu())
        real.append(joint(own, conditions).cpu())
    to_own, to_other, spread = gather_batches(products).T
    joint_fd = ReferenceFeatures(gather_batches(real), device).estimate_fd(gather_batches(generated), None)
    # A sample and its example share their condition, so their influences are one.
    paired = Estimate(joint_fd.value, joint_fd.samples + joint_fd.reference, torch.zeros(2))
    scores = {"fit": _root_of_ratio(to_own, to_other), "variety": _root_of_ratio(spread, to_own), "joint_fd": paired}
    if evaluator.classifier and (true_classes := request.true_classes) is not None:
        is_right = (gather_batches(predictions) == true_classes[:, None]).double().mean(1)
        scores["accuracy"] = Estimate(float(is_right.mean()), is_right, torch.zeros(2))
    return scores


def _root_of_ratio(numerators: Tensor, denominators: Tensor) -> Estimate:
    """Return √(mean of `numerators` / mean of `denominators`), with each example's influence on it."""
    top, bottom = (max(float(values.mean()), 1e-12) for values in (numerators, denominators))
    root = (top / bottom) ** 0.5
    return Estimate(root, root / 2 * (numerators / top - denominators / bottom), torch.zeros(2))
