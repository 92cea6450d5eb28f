"""The scores of values favour the true spread, and a constant column changes nothing."""

import numpy as np
import pytest
import torch

from rfdistill.data.images import ImageSet
from rfdistill.evaluation.metrics import ReferenceFeatures
from rfdistill.evaluation.subspaces import SubspaceReference
from rfdistill.evaluation.value_judges import build_value_extractor
from rfdistill.evaluation.vectors import fit_standardization


def make_drawer(seed):
    generator = torch.Generator().manual_seed(seed)
    return lambda *shape: torch.randn(*shape, generator=generator)


def score(name, train, real, samples):
    extractor = build_value_extractor(name, ImageSet.from_arrays(train.numpy(), None), torch.device("cpu"))
    reference, features = extractor.reference_class(extractor(real)), extractor(samples)
    return {"fd": reference.compute_fd(features), **reference.compute_kid_precision_recall(features, 2)}


@pytest.mark.parametrize("name", ["values", "sliced"])
@pytest.mark.parametrize(("count", "dimensions"), [(150, 600), (60, 40), (300, 100)])
def test_the_true_spread_scores_best(name, count, dimensions):
    train, real, samples = make_drawer(count)(3, count, dimensions)
    distances = [score(name, train, real, factor * samples)["fd"] for factor in (0.7, 0.9, 1, 1.1)]
    assert distances[0] > distances[1] > distances[2] < distances[3]
    assert ReferenceFeatures(real).compute_fd(0.95 * samples) < ReferenceFeatures(real).compute_fd(samples)


def test_the_distance_in_subspaces_is_the_fd_of_a_shift_and_a_scale_and_has_its_standard_error():
    draw = make_drawer(0)
    trials = [SubspaceReference(draw(200, 30)).estimate_fd(2 * draw(200, 30) + 0.5, None) for _ in range(25)]
    values, stderrs = np.array([(trial.value, trial.stderr) for trial in trials]).T
    assert values.mean() == pytest.approx(30 * (0.5**2 + (2 - 1) ** 2), rel=0.05)
    assert stderrs.mean() == pytest.approx(values.std(), rel=0.4)


def test_enough_rows_give_the_plain_fd_and_few_still_see_correlations():
    draw = make_drawer(1)
    real, samples = draw(2, 400, 10)
    assert SubspaceReference(real).compute_fd(samples) == ReferenceFeatures(real).compute_fd(samples)
    real, samples = draw(2, 150, 20) @ draw(20, 200) / 20**0.5
    reference = SubspaceReference(real)
    assert reference.compute_fd(draw(150, 200) * real.std(0)) > 2 * reference.compute_fd(samples)


def test_varying_columns_are_standardised_whatever_their_units_and_the_constant_ones():
    rows = make_drawer(2)(500, 3) * torch.tensor([0.3, 1, 200]) + 5
    mean, scale = fit_standardization(torch.cat([rows, torch.full((500, 50), 0.3)], 1))
    np.testing.assert_allclose(mean[:3], rows.numpy().mean(0), rtol=1e-5)
    np.testing.assert_allclose(scale, [*(1 / rows.numpy().std(0, ddof=1)), *[1] * 50], rtol=1e-5)


@pytest.mark.parametrize("name", ["values", "sliced"])
@pytest.mark.parametrize("jitter", [0, 1e-6, 1e-3])
def test_a_small_error_in_a_constant_column_scores_like_a_model_without_it(name, jitter):
    draw = make_drawer(3)
    sets = 0.4 * draw(3, 500, 8)
    constants = 0.3 + jitter * draw(3, 500, 4)
    constants[2] += 0.008
    without, with_it = score(name, *sets), score(name, *torch.cat([sets, constants], 2))
    assert with_it["fd"] == pytest.approx(without["fd"], rel=0.15)
    for key in ("kid", "precision", "recall"):
        assert with_it[key] == pytest.approx(without[key], abs=0.01)


def test_samples_beside_a_repeated_value_are_precise():
    draw = make_drawer(4)
    train, real, samples = (draw(3, 400, 3) > 0).float()
    assert score("values", train, real, samples + 0.01 * draw(400, 3))["precision"] == 1
    assert score("values", train, real, samples + 0.3)["precision"] == 0
