"""Matching gets features that suit the samples, and never a judge's."""

import json
from dataclasses import replace

import pytest
import torch
from support.builders import DIGIT_POINTS

from rfdistill.config.compose import compose_config
from rfdistill.config.convert import to_settings
from rfdistill.correction import matched_features
from rfdistill.correction.matched_features import add_matched_features, find_independent_judges
from rfdistill.correction.place_features import PlaceFeatures, fit_place_components
from rfdistill.data.space import PixelRange
from rfdistill.errors import UserError
from rfdistill.evaluation.feature_maps import load_feature_maps
from rfdistill.runs.inputs import load_inputs, resolve_feature_names
from rfdistill.runtime.hardware import FLOAT32
from rfdistill.settings.experiment import ExperimentSettings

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
    """Return the `improve` settings and the inputs for digits, judged by the classifier."""
    values = compose_config("improve", ["out=x", "eval.features=classifier", *overrides], {}, {})
    settings = to_settings(ExperimentSettings, values)
    return settings.improve, load_inputs(settings, CPU)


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


def test_the_own_features_stand_in_for_tiny_images_and_for_missing_weights(tmp_path, monkeypatch, caplog):
    settings, inputs = load_digits_inputs()
    assert add_matched_features(settings, inputs, tmp_path).matched == {"own": None}

    def fail(*_):
        raise UserError("There is no network.")

    monkeypatch.setattr(matched_features, "_MIN_PICTURE_SIDE", 8)
    monkeypatch.setattr(matched_features, "load_feature_maps", fail)
    monkeypatch.setattr(matched_features.log, "handlers", [caplog.handler])
    prepared = add_matched_features(settings, inputs, tmp_path)
    assert prepared.matched == {"own": None} and prepared.features == ["classifier"]
    assert "There is no network" in caplog.text
    with pytest.raises(UserError, match="no network"):
        add_matched_features(replace(settings, features=["timm/resnet50.a1_in1k"]), inputs, tmp_path)

    began_with = {"improve.features (weights)": {"timm/resnet50.a1_in1k@64": "digest"}}
    (tmp_path / "run.json").write_text(json.dumps({"format_version": 4, "identity": began_with}))
    with pytest.raises(UserError, match="no network"):
        add_matched_features(settings, inputs, tmp_path)


@pytest.mark.parametrize(
    ("features", "cause"),
    [(["dinov2@112"], "is a judge"), (["timm/resnet50.a1_in1k", "timm/vit_small_patch16_224.dino"], "one kind")],
)
def test_features_that_leave_no_judge_unseen_are_refused(tmp_path, features, cause):
    settings, inputs = load_digits_inputs()
    with pytest.raises(UserError, match=cause):
        add_matched_features(replace(settings, features=features), replace(inputs, features=["dinov2@56"]), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["timm/resnet50.a1_in1k@64", "dinov2@56"])
def test_places_of_real_images_have_the_moments_that_matching_aims_at(name):
    maps, images = load_feature_maps(name, CPU, FLOAT32), DIGIT_POINTS[:20].clone().requires_grad_()
    components = fit_place_components(maps, PixelRange(), images.split(8))
    stages = PlaceFeatures(maps, PixelRange(), components)(images)
    assert [len(rows) for rows in stages] == 3 * [20 * 16]
    for rows, stage in zip(stages, components, strict=True):
        assert rows.mean(0).abs().max() < 1e-2
        torch.testing.assert_close(rows.double().T.cov(), stage["variances"].diag(), atol=1e-2, rtol=1e-3)
    assert torch.autograd.grad(stages[-1].square().sum(), images)[0].flatten(1).norm(dim=1).min() > 0
