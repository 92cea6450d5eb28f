"""The energy score, which says for each condition how well a model's samples agree with the real example.

For samples a and b of one condition, and its example y, it is E‖a − y‖ − ½E‖a − b‖. It is strictly proper (Gneiting and
Raftery, 2007): ignoring the condition, collapsing, spreading too far and dropping a mode all raise it.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from rfdistill.data.images import ImageSet, StoredConditions
from rfdistill.data.space import Space, makes_images
from rfdistill.evaluation.evaluator import Evaluator, SampleRequest
from rfdistill.evaluation.uncertainty import Estimate, center_by_label
from rfdistill.evaluation.value_judges import build_value_extractor
from rfdistill.evaluation.vectors import shrink
from rfdistill.flow.fields import VelocityField
from rfdistill.results.rows import ENERGY, VALUES
from rfdistill.runtime import ranks

# Most of the score is the real examples' own spread, so a relative change in it counts as much as this many in FD.
ENERGY_WEIGHT = 10.0
TEST_DRAWS = 8  # for each condition: with fewer, a rare mode is lost in the noise


def build_energy_features(train: ImageSet, space: Space, device: torch.device) -> Callable[[Tensor], Tensor]:
    """Return the differentiable map from points to the vectors `[B, D]` that distances are taken between.

    Those are thumbnails of images or latents, and standardised values otherwise.
    """
    if makes_images(space):
        return lambda x: shrink(space.clamp(x))
    return build_value_extractor(VALUES, train, device).network


def compute_energy_scores(samples: Tensor, real: Tensor) -> Tensor:
    """Return an unbiased energy score `[N]` for each example in `real` `[N, D]`, from its `samples` `[N, draws, D]`."""
    to_real = (samples - real[:, None]).norm(dim=2).mean(1)
    apart = torch.stack([(a - b).norm(dim=1) for a, b in combinations(samples.unbind(1), 2)])
    return (to_real - apart.mean(0) / 2) / real.shape[1] ** 0.5


def score_conditions(
    evaluator: Evaluator, field: VelocityField, request: SampleRequest, draws: int
) -> dict[str, Estimate]:
    """Sample `field` `draws` times for each of the `request`'s examples, and return the energy score and two clues.

    `fit` is the distance from the samples' centre to their own example, over that to another: 1 if the condition is
    ignored. `variety` is the samples' spread around their centre, over the example's distance from it: 1 if they vary
    as real examples do, and 0 if they have collapsed.
    """
    examples, embed = request.examples, evaluator.energy_features
    assert examples is not None and embed is not None
    repeated = StoredConditions(examples[np.arange(len(examples)).repeat(draws)])
    request = replace(request, count=len(repeated), labels=repeated)
    samples = (
        evaluator.sample_and_extract(field, request, (), {ENERGY: embed}).features[ENERGY].unflatten(0, (-1, draws))
    )
    batches = (
        examples[start : start + evaluator.batch_size] for start in range(0, len(examples), evaluator.batch_size)
    )
    real = torch.cat([embed(batch.read_points()[0].to(evaluator.device)).cpu() for batch in batches])
    centre, spread = samples.mean(1), samples.var(1).mean(1).double()
    # The centre of a few samples is itself noisy, which would add to its distance from anything.
    to_own, to_other = ((centre - y).square().mean(1) - spread / draws for y in (real, real.roll(len(real) // 2, 0)))
    energy = compute_energy_scores(samples, real).double()
    scores = {
        ENERGY: Estimate(float(energy.mean()), torch.zeros(2), energy),
        "fit": _root_of_ratio(to_own, to_other),
        "variety": _root_of_ratio(spread, to_own),
    }
    return {name: estimate.pool_reference(examples.groups) for name, estimate in scores.items()}


def score_classes(samples: Tensor, sample_labels: Tensor, real: Tensor, real_labels: Tensor) -> Estimate | None:
    """Return the mean energy score of the `real` examples' features `[M, D]`, against all `samples` of their class.

    An example whose class has fewer than two samples is left out. If all are, there is no score.
    """
    real_scores, influence = (torch.zeros(len(rows), dtype=torch.float64) for rows in (real, samples))
    is_scored = torch.zeros(len(real), dtype=torch.bool)
    for label in real_labels.unique():
        own, theirs = sample_labels == label, real_labels == label
        if (count := int(own.sum())) > 1:
            a, y = samples[own].double(), real[theirs].double()
            to_real, apart = torch.cdist(a, y), torch.cdist(a, a).sum(1) / (count - 1)
            real_scores[theirs], is_scored[theirs] = to_real.mean(0) - apart.mean() / 2, True
            influence[own] = (to_real.mean(1) - apart) * (len(y) / len(real)) / (count / len(samples))
    if not is_scored.any():
        return None
    mean, scale = real_scores[is_scored].mean(), real.shape[1] ** -0.5
    by_real = (real_scores - mean) * is_scored / is_scored.double().mean()
    return Estimate(scale * float(mean), scale * center_by_label(influence, sample_labels), scale * by_real)


def estimate_scores(
    evaluator: Evaluator, name: str, features: Tensor, labels: Tensor | None, real: ImageSet, period: int | None = None
) -> dict[str, Estimate]:
    """Return the "fd" of the samples' `features` from the `real` examples', and with `labels` their energy score.

    If the samples have the conditions of those examples, repeated every `period`, "paired" is that FD with the smaller
    standard error that follows.
    """
    reference = evaluator.load_reference(name, real)

    def estimate() -> dict[str, Estimate]:
        fd, energy = reference.estimate_fd(features, labels), None
        if labels is not None and real.labels is not None:
            energy = score_classes(features, labels, reference.features, torch.from_numpy(real.labels[real.rows]))
        scores = {"fd": fd, "paired": fd.pair_with_reference(period) if period else None, ENERGY: energy}
        return {key: score.pool_reference(real.groups) for key, score in scores.items() if score}

    return ranks.run_on_rank_zero(estimate)


def _root_of_ratio(numerators: Tensor, denominators: Tensor) -> Estimate:
    """Return √(mean of `numerators` / mean of `denominators`), with each example's influence on it."""
    top, bottom = (max(float(values.mean()), 1e-12) for values in (numerators, denominators))
    root = (top / bottom) ** 0.5
    return Estimate(root, torch.zeros(2), root / 2 * (numerators / top - denominators / bottom))
