"""A user's model has its call, convention and labels detected, and is refused where they are unclear."""

import pytest
import torch
from diffusers import DDPMScheduler
from support import user_networks
from support.builders import (
    DIGIT_IMAGES,
    DIGIT_LABELS,
    DIGIT_POINTS,
    NETWORKS_FILE,
    build_seeded,
    build_tiny_unet,
    call_xty,
    make_data_settings,
    make_teacher_settings,
)

from rfdistill.data.sources import load_splits
from rfdistill.data.space import PixelRange
from rfdistill.errors import UserError
from rfdistill.models.convention import Convention
from rfdistill.models.detect import labels
from rfdistill.models.teacher import LoadedModel, resolve_teacher
from rfdistill.storage.cache import Cache

CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def digit_splits(tmp_path_factory):
    return load_splits(make_data_settings(), Cache(tmp_path_factory.mktemp("cache")))


@pytest.fixture
def detect_teacher(tmp_path, digit_splits):
    """Return a function that loads a teacher as a command does, detecting what `overrides` leave unset.

    It saves `module`, of the class `name` in `user_networks`, or else reads the model at `path`.
    """

    def run(module=None, name="Mlp", path=tmp_path / "net.pt", **overrides):
        if module is not None:
            torch.save(module.state_dict(), path)
            overrides["network"] = f"{NETWORKS_FILE}:{name}"
        settings = make_teacher_settings(path=str(path), **overrides)
        return resolve_teacher(LoadedModel.load(path, settings, CPU), settings, digit_splits, checked=False)

    return run


def train_mlp(points=DIGIT_POINTS, call=call_xty, labels=DIGIT_LABELS, args=None, **options):
    """Train an `Mlp(**args)` on the digits by flow matching. `options` go to `train_flow`."""
    return user_networks.train_flow(
        build_seeded(user_networks.Mlp, **args or {}), call, points, labels, **{"steps": 300, **options}
    )


@pytest.fixture(scope="module")
def velocity_mlp():
    """Return an MLP in our own convention: it predicts the velocity of pixels in [-1, 1], for t in [0, 1]."""
    return train_mlp()


def call_with_diffusers_time(module, x, t, y):
    """Call `module` with a time that runs from 1000 at noise to 0 at data."""
    return module(x, 1000 * (1 - t), y)


@pytest.mark.parametrize(
    ("training", "expected"),
    [
        ({"points": DIGIT_IMAGES}, {"pixels": PixelRange.parse([0, 1])}),
        ({"target": "data"}, {"prediction": "data"}),
        ({"target": "noise"}, {"prediction": "noise"}),
        ({"target": "backwards"}, {"prediction": "negative_velocity"}),
        (
            {"target": "backwards", "call": call_with_diffusers_time, "args": {"max_time": 1000}},
            {"name": "data_to_noise", "time_scale": 1000},
        ),
        ({"null_class": 0, "args": {"labels": 11}}, {"null_class": 0}),
        ({"null_class": 10, "args": {"labels": 11}}, {"null_class": 10}),
    ],
)
def test_the_convention_is_detected(detect_teacher, training, expected):
    assert detect_teacher(train_mlp(**training), args=training.get("args")).convention == Convention(
        **{"time_scale": 1, **expected}
    )


def test_a_normalised_model_is_read_in_its_own_range(detect_teacher):
    mean, std = DIGIT_IMAGES.mean().item(), DIGIT_IMAGES.std().item()
    pixels = detect_teacher(train_mlp((DIGIT_IMAGES - mean) / std)).convention.pixels
    assert [*pixels.mean, *pixels.std] == pytest.approx([mean, std], abs=0.005)
    image = torch.tensor([[[[0, 51, 255]]]], dtype=torch.uint8)
    torch.testing.assert_close(pixels.encode(image), (image / 255 - pixels.mean[0]) / pixels.std[0])
    assert pixels.to_stored(pixels.encode(image)).equal(image)


@pytest.mark.parametrize("ends", [(-0.5, 0.5), (-1, 2)])
def test_a_range_with_round_ends_is_measured(detect_teacher, ends):
    module = train_mlp(ends[0] + (ends[1] - ends[0]) * DIGIT_IMAGES)
    assert detect_teacher(module).convention.pixels == PixelRange.parse(ends)


def test_a_flow_that_ignores_its_time_runs(detect_teacher):
    module = train_mlp(args={"max_time": 1e30})
    assert detect_teacher(module, args={"max_time": 1e30}).convention == Convention(time_scale=1)


def test_an_unusual_range_stops_with_an_estimate_and_then_works(detect_teacher):
    module = train_mlp((DIGIT_IMAGES - 0.1307) / 0.3081)
    with pytest.raises(UserError, match=r"None of the usual ranges.*teacher\.pixels=\{mean:\[0\.1\d+\],std:\[0\.3"):
        detect_teacher(module)
    assert detect_teacher(module, pixels={"mean": [0.1307], "std": [0.3081]}).convention.time_scale == 1


@pytest.mark.parametrize(
    ("overrides", "message"),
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
def test_a_setting_that_contradicts_the_model_is_refused(detect_teacher, velocity_mlp, overrides, message):
    with pytest.raises(UserError, match=message):
        detect_teacher(velocity_mlp, **overrides)


def test_a_null_class_at_the_wrong_end_is_refused(detect_teacher):
    with pytest.raises(UserError, match="null class is label 0"):
        detect_teacher(train_mlp(null_class=0, args={"labels": 11}), args={"labels": 11}, null_class=10)


def test_two_conventions_that_fit_alike_are_both_named(detect_teacher):
    module = train_mlp(call=lambda module, x, t, y: module(x, 1000 * torch.rand(len(x)), y))  # its time says nothing
    with pytest.raises(UserError, match=r"fit alike.*teacher\.time_scale=\d+ or teacher\.time_scale=\d+"):
        detect_teacher(module)


def test_an_untrained_network_is_refused_as_no_flow(detect_teacher):
    with pytest.raises(UserError, match="is untrained, or almost: it does not behave like a flow model"):
        detect_teacher(build_seeded(user_networks.Mlp, max_time=1000), args={"max_time": 1000})


def train_denoiser(module, compute_error):
    """Train `module` on the digits with a plain loop. `compute_error` takes images, noise and labels."""
    optimizer = torch.optim.Adam([weight for weight in module.parameters() if weight.requires_grad], 5e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 600)
    for _ in range(600):
        rows = torch.randint(len(DIGIT_POINTS), (128,))
        optimizer.zero_grad()
        compute_error(DIGIT_POINTS[rows], torch.randn(128, 1, 8, 8), DIGIT_LABELS[rows]).square().mean().backward()
        optimizer.step()
        schedule.step()
    return module.eval()


@pytest.mark.parametrize(
    ("name", "betas", "schedule", "timesteps", "prediction"),
    [
        ("TimestepTableMlp", "linear", "ddpm_linear", 300, "noise"),
        ("Mlp", "linear", "ddpm_linear", 1000, "noise"),
        ("Mlp", "squaredcos_cap_v2", "ddpm_cosine", 1000, "v"),
    ],
)
def test_a_bare_ddpm_has_its_schedule_measured(detect_teacher, name, betas, schedule, timesteps, prediction):
    module = build_seeded(getattr(user_networks, name), max_time=timesteps)
    scheduler = DDPMScheduler(timesteps, beta_schedule=betas)

    def compute_error(images, noise, labels):
        steps = torch.randint(timesteps, (len(images),))
        target = noise if prediction == "noise" else scheduler.get_velocity(images, noise, steps)
        return module(scheduler.add_noise(images, noise, steps), steps, labels) - target

    found = detect_teacher(train_denoiser(module, compute_error), name, args={"max_time": timesteps}).convention
    written = Convention("data_to_noise", timesteps, prediction, schedule=schedule, timesteps=timesteps)
    t = torch.linspace(0.2, 0.7, 6)
    torch.testing.assert_close(found.to_timestep(t), written.to_timestep(t), rtol=0.05, atol=0.03 * timesteps)
    assert (found.schedule, found.prediction) == ("betas", prediction) and found.time_scale == found.timesteps
    assert found.timesteps == pytest.approx(timesteps, rel=0 if name == "TimestepTableMlp" else 0.15)


def test_a_bare_edm_denoiser_has_its_schedule_measured(detect_teacher):
    module = build_seeded(user_networks.EdmDenoiser)

    def compute_error(images, noise, labels):
        sigma = (1.4 * torch.randn(len(images), 1, 1, 1) - 0.5).exp()
        return (module(images + sigma * noise, sigma.flatten(), labels) - images) * (sigma**2 + 0.25).sqrt() / sigma

    found = detect_teacher(train_denoiser(module, compute_error), "EdmDenoiser").convention
    assert (found.schedule, found.prediction) == ("edm", "data")


@pytest.mark.parametrize("many_classes", [32, 2])
def test_classes_in_another_order_stop_with_the_order_to_paste(detect_teacher, monkeypatch, many_classes):
    monkeypatch.setattr(labels, "_MANY_CLASSES", many_classes)
    with pytest.raises(UserError, match=r"data\.classes=\[7,8,9,0,1,2,3,4,5,6\]"):
        detect_teacher(train_mlp(labels=(DIGIT_LABELS + 3) % 10))


def test_arguments_whose_names_say_nothing_are_found_by_running(detect_teacher):
    module = user_networks.train_flow(
        build_seeded(user_networks.FlatInputMlp),
        lambda m, x, t, y: m(x.flatten(1), t[:, None]).view_as(x),
        DIGIT_POINTS,
        DIGIT_LABELS,
    )
    teacher = detect_teacher(module, "FlatInputMlp")
    assert teacher.adapter.call_spec.arguments == ("x_flat", "t_column") and not teacher.is_conditional


@pytest.mark.parametrize(
    ("options", "message"),
    [({"shape": (3, 8, 8)}, "3 channels"), ({"shape": (1, 16, 16)}, "size 16"), ({"classes": 12}, "12 classes")],
)
def test_a_model_that_does_not_fit_the_data_is_refused(detect_teacher, tmp_path, options, message):
    build_tiny_unet(**options).module.save_pretrained(tmp_path)
    with pytest.raises(UserError, match=message):
        detect_teacher(path=tmp_path)
