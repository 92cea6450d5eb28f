"""What is measured of a user's model, and when that stops."""

import pytest
import torch
from support import owners
from support.samples import data_settings, network, teacher_settings
from support.theirs import IMAGES, LABELS, OWNERS, UNIT, plain, seeded

from rfdistill.data.sources import load_splits
from rfdistill.data.space import PixelRange
from rfdistill.errors import UserError
from rfdistill.models.convention import Convention
from rfdistill.models.detect import labels
from rfdistill.models.teacher import LoadedModel, resolve_teacher
from rfdistill.storage.cache import Cache

CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def digits(tmp_path_factory):
    return load_splits(data_settings(), Cache(tmp_path_factory.mktemp("cache")))


@pytest.fixture
def read(tmp_path, digits):
    def read(module=None, name="Core", path=tmp_path / "net.pt", **given):
        if module is not None:
            torch.save(module.state_dict(), path)
            given["network"] = f"{OWNERS}:{name}"
        settings = teacher_settings(path=str(path), **given)
        return resolve_teacher(LoadedModel.load(path, settings, CPU), settings, digits, checked=False)

    return read


def core(points=UNIT, call=plain, labels=LABELS, args=None, **options):
    return owners.train(seeded(owners.Core, **args or {}), call, points, labels, **{"steps": 300, **options})


@pytest.fixture(scope="module")
def usual():
    return core()


def backwards(module, x, t, y):
    return module(x, 1000 * (1 - t), y)


@pytest.mark.parametrize(
    ("training", "expected"),
    [
        ({"points": IMAGES}, {"pixels": PixelRange.parse([0, 1])}),
        ({"target": "data"}, {"prediction": "data"}),
        ({"target": "noise"}, {"prediction": "noise"}),
        ({"target": "backwards"}, {"prediction": "negative_velocity"}),
        (
            {"target": "backwards", "call": backwards, "args": {"span": 1000}},
            {"name": "data_to_noise", "time_scale": 1000},
        ),
        ({"null": 0, "args": {"labels": 11}}, {"null_class": 0}),
        ({"null": 10, "args": {"labels": 11}}, {"null_class": 10}),
    ],
)
def test_the_convention_is_measured(read, training, expected):
    assert read(core(**training), args=training.get("args")).convention == Convention(**{"time_scale": 1, **expected})


def test_a_normalised_model_is_read_in_its_own_range(read):
    mean, std = IMAGES.mean().item(), IMAGES.std().item()
    pixels = read(core((IMAGES - mean) / std)).convention.pixels
    assert [*pixels.mean, *pixels.std] == pytest.approx([mean, std], abs=0.005)
    image = torch.tensor([[[[0, 51, 255]]]], dtype=torch.uint8)
    torch.testing.assert_close(pixels.encode(image), (image / 255 - pixels.mean[0]) / pixels.std[0])
    assert pixels.to_stored(pixels.encode(image)).equal(image)


def test_an_unusual_range_stops_with_an_estimate_and_then_works(read):
    module = core((IMAGES - 0.1307) / 0.3081)
    with pytest.raises(UserError, match=r"None of the usual ranges.*teacher\.pixels=\{mean:\[0\.1\d+\],std:\[0\.3"):
        read(module)
    assert read(module, pixels={"mean": [0.1307], "std": [0.3081]}).convention.time_scale == 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"convention": "data_to_noise"}, "set teacher.convention=noise_to_data teacher.time_scale=1 "),
        ({"time_scale": 1000}, "teacher.time_scale=1 "),
        ({"prediction": "data"}, "teacher.prediction=velocity"),
        ({"pixels": [0, 1]}, r"does fit teacher.pixels=\[-1,1\]"),
        ({"null_class": 3}, "10 classes and the data has 10"),
        ({"min_gap": 0.1}, "no effect"),
        ({"call": ["t", "x", "y"]}, "does not run"),
        ({"call": ["x", "label"]}, "is no call"),
    ],
)
def test_what_the_user_sets_is_checked(read, usual, given, message):
    with pytest.raises(UserError, match=message):
        read(usual, **given)


def test_a_null_class_at_the_wrong_end_is_named(read):
    with pytest.raises(UserError, match="null class is label 0"):
        read(core(null=0, args={"labels": 11}), args={"labels": 11}, null_class=10)


def test_two_readings_that_fit_alike_are_both_named(read):
    module = core(call=lambda module, x, t, y: module(x, 1000 * torch.rand(len(x)), y))  # its time says nothing
    with pytest.raises(UserError, match=r"fit alike.*teacher\.time_scale=\d+ or teacher\.time_scale=\d+"):
        read(module)


def test_a_diffusion_model_and_an_untrained_one_are_no_flows(read):
    def diffused(module, x, t, y):
        """The same image and noise, mixed on DDPM's schedule."""
        kept = torch.exp(-0.05 * (1 - t) - 4.975 * (1 - t) ** 2)[:, None, None, None]
        x0 = torch.randn_like(x)
        return module(kept * UNIT[y] + (1 - kept**2).sqrt() * x0, 1000 * (1 - t), LABELS[y]) - x0

    options = {"labels": torch.arange(len(UNIT)), "target": "data", "args": {"span": 1000}}
    for module in (core(torch.zeros_like(UNIT), diffused, **options), seeded(owners.Core, span=1000)):
        with pytest.raises(UserError, match="does not behave like a flow model"):
            read(module, args={"span": 1000})


@pytest.mark.parametrize("many", [32, 2])
def test_classes_in_another_order_stop_with_the_order_to_paste(read, monkeypatch, many):
    monkeypatch.setattr(labels, "_MANY_CLASSES", many)
    with pytest.raises(UserError, match=r"data\.classes=\[7,8,9,0,1,2,3,4,5,6\]"):
        read(core(labels=(LABELS + 3) % 10))


def test_arguments_whose_names_say_nothing_are_found_by_running(read):
    module = owners.train(
        seeded(owners.Column), lambda m, x, t, y: m(x.flatten(1), t[:, None]).view_as(x), UNIT, LABELS
    )
    teacher = read(module, "Column")
    assert teacher.adapter.call_spec.arguments == ("x_flat", "t_column") and not teacher.is_conditional


@pytest.mark.parametrize(
    ("options", "message"),
    [({"shape": (3, 8, 8)}, "3 channels"), ({"shape": (1, 16, 16)}, "size 16"), ({"classes": 12}, "12 classes")],
)
def test_a_model_that_does_not_fit_the_data_is_refused(read, tmp_path, options, message):
    network(**options).module.save_pretrained(tmp_path)
    with pytest.raises(UserError, match=message):
        read(path=tmp_path)
