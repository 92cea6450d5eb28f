"""The scores that see the condition, and the sliced distance, against their closed forms for Gaussians."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

from rfdistill.data.images import ImageSet, StoredConditions
from rfdistill.data.space import RawValues
from rfdistill.evaluation.condition_scores import score_conditioning
from rfdistill.evaluation.evaluator import Evaluator, SampleRequest
from rfdistill.evaluation.joint_features import JointFeatures, fit_joint_components
from rfdistill.evaluation.sliced import SlicedReference
from rfdistill.flow.sampling import Sampling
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
    joint = JointFeatures(RawValues(), fit_joint_components(examples))
    evaluator = Evaluator((6,), RawValues(), {}, None, Cache(folder), 300, torch.device("cpu"), joint=joint)
    return score_conditioning(
        evaluator, field, SampleRequest((seed,), count, Sampling(1), StoredConditions(examples), examples)
    )


@pytest.mark.parametrize(("following", "spread"), [(1, SPREAD), (1, 0), (1, 1), (0.5, SPREAD), (0, 1.25**0.5)])
def test_fit_and_variety_have_their_closed_forms(following, spread, tmp_path):
    scores = score(OneStep(following, spread), tmp_path)
    to_own, to_other = (1 - following) ** 2 + SPREAD**2, 1 + following**2 + SPREAD**2
    assert scores["fit"].value == pytest.approx((to_own / to_other) ** 0.5, rel=0.08)
    assert scores["variety"].value == pytest.approx(spread / to_own**0.5, rel=0.08, abs=1e-4)
    assert (scores["joint_fd"].value < 0.05) == ((following, spread) == (1, SPREAD))


def test_the_standard_errors_of_fit_and_variety_are_their_spread(tmp_path):
    trials = [score(OneStep(0.8, SPREAD), tmp_path, seed, count=100) for seed in range(40)]
    for name in ("fit", "variety"):
        values, stderrs = np.array([(trial[name].value, trial[name].stderr) for trial in trials]).T
        assert stderrs.mean() == pytest.approx(values.std(), rel=0.35)


def test_the_sliced_distance_and_its_standard_error():
    generator = torch.Generator().manual_seed(0)

    def estimate():
        real, samples = (torch.randn(count, 1, generator=generator) for count in (500, 300))
        return SlicedReference(real).estimate_fd(2 * samples + 1, None)

    values, stderrs = np.array([(trial.value, trial.stderr) for trial in (estimate() for _ in range(60))]).T
    assert values.mean() == pytest.approx(1**2 + (2 - 1) ** 2, rel=0.06)  # W₂² between Gaussians on a line
    assert stderrs.mean() == pytest.approx(values.std(), rel=0.3)
