"""Matching gets features that suit the samples, and never a judge's."""

from dataclasses import replace

import pytest
import torch
from support.builders import DIGIT_POINTS

from rfdistill.config.compose import compose_config
from rfdistill.config.convert import to_settings
from rfdistill.data.space import PixelRange
from rfdistill.errors import UserError
from rfdistill.evaluation import feature_maps
from rfdistill.evaluation.feature_maps import load_feature_maps
from rfdistill.improvement.inputs import build_stages, prepare_inputs
from rfdistill.improvement.judges import add_trained_features, find_independent_judges
from rfdistill.runs.inputs import load_inputs, resolve_feature_names
from rfdistill.runtime.hardware import FLOAT32
from rfdistill.settings.experiment import ExperimentSettings
from rfdistill.stages import Matching, matching
from rfdistill.stages.given_features import GivenFeatures

CPU = torch.device("cpu")
JUDGES = ["classifier", "inception", "timm/resnet18.a1_in1k", "timm/vit_base_patch16_224", "dinov2@56"]


@pytest.mark.parametrize(
    ("trained_on", "independent"),
    [
        (["own"], JUDGES),
        (["timm/resnet50.a1_in1k@64", "own"], ["dinov2@56"]),
        (["dinov2@56"], JUDGES[:3]),
        (["timm/resnet50.a1_in1k@64", "dinov2@56"], []),
    ],
)
def test_an_independent_judge_shares_neither_architecture_nor_training(trained_on, independent):
    assert find_independent_judges(JUDGES, trained_on) == independent


def load_digits_inputs(*overrides):
    """Return the settings and the inputs for digits, judged by the classifier."""
    values = compose_config("improve", ["out=x", "eval.features=classifier", *overrides], {}, {})
    settings = to_settings(ExperimentSettings, values)
    return settings, load_inputs(settings, CPU)


@pytest.mark.parametrize(
    ("command", "begun_with", "expected"),
    [
        ("improve", [], ["classifier", "timm/resnet18.a1_in1k@64"]),
        ("improve", ["timm/resnet18.a1_in1k"], ["classifier", "timm/resnet18.a1_in1k"]),
        ("run", [], ["classifier"]),
    ],
)
def test_the_default_judges_enlarge_small_images_little_unless_the_run_began_otherwise(command, begun_with, expected):
    settings = to_settings(ExperimentSettings, compose_config(command, ["out=x"], {}, {}))
    assert resolve_feature_names(settings, load_digits_inputs()[1].splits, begun_with) == expected


def test_tiny_images_get_the_own_features_and_a_failed_download_stops(monkeypatch):
    settings, inputs = load_digits_inputs()
    assert prepare_inputs(build_stages(settings.improve), settings, inputs).matched == {"own": None}

    def fail(*_):
        raise OSError("There is no network.")

    monkeypatch.setattr(matching, "_MIN_PICTURE_SIDE", 8)
    monkeypatch.setattr(feature_maps, "_load_timm", fail)
    with pytest.raises(UserError, match=r"no network.*improve\.features=own"):
        prepare_inputs([Matching()], settings, inputs)


@pytest.mark.parametrize(
    ("features", "cause"),
    [
        (["dinov2@112"], "is a judge"),
        ([":mine"], "is a judge"),
        (["timm/resnet50.a1_in1k", "timm/vit_small_patch16_224.dino"], "one kind"),
    ],
)
def test_features_that_leave_no_judge_unseen_are_refused(features, cause):
    inputs = replace(load_digits_inputs()[1], features=["dinov2@56", "judge.py:mine"])
    with pytest.raises(UserError, match=cause):
        add_trained_features(inputs, dict.fromkeys(features))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["timm/resnet50.a1_in1k@64", "dinov2@56"])
def test_places_of_real_images_have_the_moments_that_matching_aims_at(name):
    maps, images = load_feature_maps(name, CPU, FLOAT32), DIGIT_POINTS[:20].clone().requires_grad_()
    features = GivenFeatures(maps, PixelRange())
    components = features.fit_components(images.detach().split(8))
    stages = [(rows - c["centre"]) @ c["projection"] for rows, c in zip(features(images), components, strict=True)]
    assert [len(rows) for rows in stages] == 3 * [20 * 16]
    for rows, stage in zip(stages, components, strict=True):
        assert rows.mean(0).abs().max() < 1e-2
        torch.testing.assert_close(rows.double().T.cov(), stage["variances"].diag(), atol=1e-2, rtol=1e-3)
    assert torch.autograd.grad(stages[-1].square().sum(), images)[0].flatten(1).norm(dim=1).min() > 0
