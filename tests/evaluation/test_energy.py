"""The energy score and its clues, and the sliced distance, against their closed forms for Gaussians."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist, pdist

from rfdistill.data.images import ImageSet, StoredConditions
from rfdistill.data.space import RawValues
from rfdistill.evaluation.energy import compute_energy_scores, score_classes, score_conditions
from rfdistill.evaluation.evaluator import Evaluator, SampleRequest
from rfdistill.evaluation.metrics import ReferenceFeatures
from rfdistill.evaluation.sliced import SlicedReference
from rfdistill.evaluation.uncertainty import Estimate
from rfdistill.flow.conditions import Conditions
from rfdistill.flow.sampling import Sampling
from rfdistill.improvement.decisions import Rules
from rfdistill.storage.cache import Cache

SPREAD = 0.5  # of real examples around their condition, which is standard normal


@dataclass
class OneStep:
    """The field whose Euler step lands on `following` · condition + `spread` · noise."""

    following: float
    spread: float
    calls = 1

    def __call__(self, x, t, labels):
        return self.following * labels.tensors["c"] + self.spread * x - x


def score(field, folder, seed=0, count=1000):
    conditions, noise = np.random.default_rng(seed).normal(size=(2, count, 6)).astype(np.float32)
    examples = RawValues().as_points(ImageSet.from_arrays(conditions + SPREAD * noise, None))
    examples = replace(examples, conditions={"c": conditions})
    return score_examples(field, examples, folder, seed)


def score_examples(field, examples, folder, seed):
    evaluator = Evaluator((6,), RawValues(), {}, None, Cache(folder), 4000, torch.device("cpu"))
    evaluator.energy_features = lambda x: x
    request = SampleRequest((seed,), len(examples), Sampling(1), StoredConditions(examples), examples)
    return score_conditions(evaluator, field, request, draws=8)


@pytest.mark.parametrize(("following", "spread"), [(1, SPREAD), (1, 0), (1, 1), (0.5, SPREAD), (0, 1.25**0.5)])
def test_the_scores_have_their_closed_forms(following, spread, tmp_path):
    scores = score(OneStep(following, spread), tmp_path)
    to_own, to_other = (1 - following) ** 2 + SPREAD**2, 1 + following**2 + SPREAD**2
    assert scores["fit"].value == pytest.approx((to_own / to_other) ** 0.5, rel=0.08)
    assert scores["variety"].value == pytest.approx(spread / to_own**0.5, rel=0.08, abs=1e-4)
    mean_norm = 15 / 16 * (2 * np.pi) ** 0.5  # of a standard normal in 6 dimensions
    expected = mean_norm * ((to_own + spread**2) ** 0.5 - spread / 2**0.5) / 6**0.5
    assert scores["energy"].value == pytest.approx(expected, rel=0.03)


@dataclass
class TwoModes:
    """The field whose Euler step lands near the condition, or with the chance `rare` far from it."""

    following: float = 1.0
    spread: float = 0.2
    rare: float = 0.05
    calls = 1

    def __call__(self, x, t, labels):
        is_rare = torch.special.ndtr(x[:, :1]) * 97 % 1 < self.rare  # all but independent of x
        return self.following * labels.tensors["c"] + self.spread * x + 3 * is_rare - x


@pytest.mark.parametrize(
    ("model", "outcome"),
    [
        (TwoModes(spread=0.202), "as_good"),
        (TwoModes(following=0, spread=1.04**0.5), "worse"),  # the same distribution over all conditions
        (TwoModes(spread=0), "worse"),
        (TwoModes(spread=0.4), "worse"),
        (TwoModes(rare=0), "worse"),
    ],
)
def test_it_catches_ignoring_the_condition_a_collapse_too_much_spread_and_a_lost_mode(model, outcome, tmp_path):
    conditions, noise = torch.randn(2, 6000 if model.rare == 0 else 1000, 6, generator=torch.Generator().manual_seed(0))
    real = Sampling(1).run(TwoModes(), noise, Conditions({"c": conditions}))
    examples = replace(
        RawValues().as_points(ImageSet.from_arrays(real.numpy(), None)), conditions={"c": conditions.numpy()}
    )
    blind = {"judge": Estimate(1.0, torch.zeros(2), torch.zeros(2))}
    before, after = (blind | score_examples(field, examples, tmp_path, 0) for field in (TwoModes(), model))
    assert Rules({"judge": 1.0}, len(real)).contrast(after, before).outcome == outcome


def test_the_score_of_classes_is_each_examples_against_the_samples_of_its_own():
    generator = np.random.default_rng(0)
    samples, real, labels = generator.normal(size=(30, 4)), generator.normal(size=(12, 4)), np.arange(30) % 3
    own = [samples[labels == label] for label in labels[:12]]
    expected = [(cdist([y], a).mean() - pdist(a).mean() / 2) / 2 for y, a in zip(real, own, strict=True)]
    samples, real, labels = map(torch.tensor, (samples, real, labels))
    assert score_classes(samples, labels, real, labels[:12]).value == pytest.approx(np.mean(expected))
    assert compute_energy_scores(torch.tensor(np.stack(own)), real).tolist() == pytest.approx(expected)


def test_the_standard_error_of_the_classes_score_is_its_spread():
    generator, labels = torch.Generator().manual_seed(0), torch.arange(200) % 4

    def estimate():
        samples, real = torch.randn(2, 200, 3, generator=generator)
        return score_classes(0.5 * samples + 1, labels, real, labels)

    values, stderrs = np.array([(trial.value, trial.stderr) for trial in (estimate() for _ in range(100))]).T
    assert stderrs.mean() == pytest.approx(values.std(), rel=0.25)


def test_the_standard_errors_are_their_spread(tmp_path):
    trials = [score(OneStep(0.8, SPREAD), tmp_path, seed, count=100) for seed in range(40)]
    for name in ("energy", "fit", "variety"):
        values, stderrs = np.array([(trial[name].value, trial[name].stderr) for trial in trials]).T
        assert stderrs.mean() == pytest.approx(values.std(), rel=0.35)


@pytest.mark.parametrize(("samples", "reference"), [(200, 200), (400, 200), (100, 200), (200, 100)])
def test_samples_that_share_their_examples_conditions_have_the_smaller_standard_error(samples, reference):
    generator = torch.Generator().manual_seed(0)

    def estimate():
        conditions = torch.randn(200, 2, generator=generator)
        real, drawn = (
            conditions[torch.arange(count) % 200] + 0.3 * torch.randn(count, 2, generator=generator)
            for count in (reference, samples)
        )
        return ReferenceFeatures(real).estimate_fd(drawn + 1, None).pair_with_reference(200)

    values, stderrs = np.array([(trial.value, trial.stderr) for trial in (estimate() for _ in range(100))]).T
    assert stderrs.mean() == pytest.approx(values.std(), rel=0.2)


def test_the_sliced_distance_and_its_standard_error():
    generator = torch.Generator().manual_seed(0)

    def estimate():
        real, samples = (torch.randn(count, 1, generator=generator) for count in (500, 300))
        return SlicedReference(real).estimate_fd(2 * samples + 1, None)

    values, stderrs = np.array([(trial.value, trial.stderr) for trial in (estimate() for _ in range(60))]).T
    assert values.mean() == pytest.approx(1**2 + (2 - 1) ** 2, rel=0.06)  # W₂² between Gaussians on a line
    assert stderrs.mean() == pytest.approx(values.std(), rel=0.3)
