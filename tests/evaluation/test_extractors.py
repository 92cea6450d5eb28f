"""The pretrained feature extractors agree with their libraries' own preprocessing and scores."""

import os

import pytest
import torch
import torch_fidelity
from PIL import Image
from support.commands import SMALL_TRAIN, capture_error, read_results_json, run_cli
from torch_fidelity import feature_extractor_inceptionv3 as inception

from rfdistill.errors import UserError
from rfdistill.evaluation.extractors import DINOV2, ExtractorOptions, load_pretrained_extractor
from rfdistill.evaluation.metrics import ReferenceFeatures
from rfdistill.flow import keys
from rfdistill.runtime.hardware import FLOAT32

CPU = torch.device("cpu")


def random_images(seed, count=6, channels=1):
    return torch.randint(0, 256, (count, channels, 28, 28), generator=keys.make_generator((seed,)), dtype=torch.uint8)


@pytest.fixture(scope="module")
def random_inception_weights(tmp_path_factory):
    """Return the path of random Inception weights, which stand in for the real ones that need a download."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(inception, "load_state_dict_from_url", lambda *_, **__: {})
        patch.setattr(inception.FeatureExtractorInceptionV3, "load_state_dict", lambda *_: None)
        model = inception.FeatureExtractorInceptionV3("inception-v3-compat", ["2048"])
    for index, layer in enumerate(model.modules()):
        if isinstance(layer, torch.nn.Conv2d):  # the default scale would collapse the features
            torch.nn.init.kaiming_normal_(layer.weight, generator=keys.make_generator((index,)))
    path = tmp_path_factory.mktemp("inception") / "random.pth"
    torch.save(model.state_dict(), path)
    return path


class RgbDataset(torch.utils.data.Dataset):
    """Serves gray images with three channels, as torch-fidelity needs them."""

    def __init__(self, images):
        self.images = images

    def __len__(self):
        return len(self.images)

    def __getitem__(self, index):
        return self.images[index].repeat(3, 1, 1)


@pytest.mark.slow
def test_the_inception_path_agrees_with_torch_fidelity(random_inception_weights):
    generated, real = random_images(0), random_images(1) // 4 * 3
    extractor = load_pretrained_extractor("inception", ExtractorOptions(str(random_inception_weights), CPU, FLOAT32))
    reference, features = ReferenceFeatures(extractor(real)), extractor(generated)
    actual = {"fd": reference.compute_fd(features), **reference.compute_kid_precision_recall(features, kid_subsets=3)}
    expected = torch_fidelity.calculate_metrics(
        input1=RgbDataset(generated),
        input2=RgbDataset(real),
        feature_extractor_weights_path=str(random_inception_weights),
        **{"fid": True, "kid": True, "kid_subsets": 3, "kid_subset_size": 6},
        **{"cuda": False, "cache": False, "verbose": False, "save_cpu_ram": True},
    )
    assert actual["fd"] == pytest.approx(expected["frechet_inception_distance"], rel=1e-3)
    assert actual["kid"] == pytest.approx(expected["kernel_inception_distance_mean"], rel=1e-2)
    assert actual["fd"] > 0.01


@pytest.mark.slow
def test_other_inception_weights_are_not_called_fid(random_inception_weights, tmp_path, capsys):
    small = ["eval.samples=4", "eval.reference=4", "eval.features=inception"]
    run_cli(
        "train",
        *SMALL_TRAIN,
        "eval.nfe=2",
        *small,
        f"eval.inception_weights={random_inception_weights}",
        f"out={tmp_path}",
    )
    assert [row["is_fid"] for row in read_results_json(tmp_path)["rows"]] == [False]
    assert "FD (inception)" in capsys.readouterr().out
    assert any("no FID" in warning for warning in read_results_json(tmp_path)["warnings"])


def test_missing_inception_weights_stop_the_run_before_training(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    monkeypatch.setattr(inception, "URL_INCEPTION_V3", "http://127.0.0.1:9/weights.pth")
    assert "eval.inception_weights" in capture_error(capsys, "run", "eval.features=[inception]", f"out={tmp_path}/run")


def test_a_weights_file_cannot_run_code(tmp_path):
    class MakesFolder:
        """An object whose unpickling makes a folder, which shows whether a loader ran code from a file."""

        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    torch.save({"weight": MakesFolder()}, tmp_path / "weights.pth")
    with pytest.raises(UserError, match="not a plain state dict"):
        load_pretrained_extractor("inception", ExtractorOptions(str(tmp_path / "weights.pth"), CPU, FLOAT32))
    assert not (tmp_path / "unpickled").exists()


def to_pil_images(images):
    return [Image.fromarray(image.permute(1, 2, 0).squeeze().numpy()).convert("RGB") for image in images]


def assert_near(actual, expected):
    """Check that two tensors differ by less than 2% in norm."""
    assert (actual - expected).norm() < 0.02 * expected.norm()


@pytest.mark.slow
@pytest.mark.parametrize("channels", [1, 3])
def test_timm_features_use_timms_own_preprocessing(channels):
    import timm

    images, model = (
        random_images(0, 2, channels),
        timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).eval(),
    )
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    expected = model(torch.stack([transform(image) for image in to_pil_images(images)]))
    assert_near(
        load_pretrained_extractor("timm/resnet18.a1_in1k", ExtractorOptions(None, CPU, FLOAT32))(images), expected
    )


@pytest.mark.slow
def test_dinov2_features_use_its_own_preprocessing():
    from transformers import AutoImageProcessor, AutoModel

    images = random_images(0, 2)
    inputs = AutoImageProcessor.from_pretrained(DINOV2)(to_pil_images(images), return_tensors="pt")
    expected = AutoModel.from_pretrained(DINOV2)(**inputs).pooler_output
    assert_near(load_pretrained_extractor("dinov2", ExtractorOptions(None, CPU, FLOAT32))(images), expected)
