"""A training stage matches a plain PyTorch loop, and resumes exactly from its checkpoints."""

import copy
import errno
from pathlib import Path

import pytest
import torch
from support.builders import build_tiny_unet, make_data_settings
from support.commands import read_all_files

from rfdistill.data.batches import TrainingStream
from rfdistill.data.sources import load_splits
from rfdistill.distill.flow_module import FlowModule
from rfdistill.errors import UserError
from rfdistill.flow.fields import WeightedSum
from rfdistill.runtime import hardware
from rfdistill.runtime.hardware import PrecisionConfig
from rfdistill.settings.experiment import TrainerSettings
from rfdistill.settings.recipe import TrainingRecipe
from rfdistill.storage import formats
from rfdistill.storage.cache import Cache
from rfdistill.tracking.tracker import Tracker
from rfdistill.training import checkpoints
from rfdistill.training.stage_trainer import StageTrainer

CPU = torch.device("cpu")
RECIPE = TrainingRecipe(steps=6, lr=1e-2, warmup=2, decay=0.5, ema=0.3)
TRAINER = StageTrainer(TrainerSettings(8, 0.5, "cpu", None, None, "32", False, 0.0, 2), CPU, Tracker())


def make_flow_module(*arguments, **options):
    """Return a seeded `FlowModule` that trains by `RECIPE`."""
    return FlowModule(*arguments, seed=0, **RECIPE.as_kwargs(), **options)


def teacher_from_function(targets):
    """Return a velocity field whose output is `targets(x)`."""
    return WeightedSum({"a": [1.0]}, {"a": lambda x, t, labels: targets(x)})


@pytest.fixture
def splits(tmp_path):
    return load_splits(make_data_settings(), Cache(tmp_path))


@pytest.fixture
def stream(splits):
    return TrainingStream(splits.train, (0,), 8)


def test_lightning_trains_as_a_plain_loop_would_and_leaves_the_teacher_alone(stream, tmp_path):
    teacher, start = build_tiny_unet(1, dropout=0.5), build_tiny_unet(0)
    before = teacher.digest, start.digest
    module = make_flow_module(start.clone(), teacher, 0.5, xi=-2.0)
    trained = TRAINER.fit("student", module, stream, tmp_path / "student.ckpt")

    reference = copy.deepcopy(start).requires_grad_(True)
    ema = [weight.detach().clone() for weight in reference.parameters()]
    optimizer = torch.optim.Adam(reference.parameters())
    for step, lr_factor in enumerate([0.5, 1, 1, 1, 2 / 3, 1 / 3]):
        batch = stream.batch(step)
        optimizer.param_groups[0]["lr"] = 1e-2 * lr_factor
        optimizer.zero_grad()
        (
            reference(batch.x, batch.t, batch.labels) - (3 * batch.u - teacher(batch.x, batch.t, batch.labels))
        ).square().mean().backward()
        torch.nn.utils.clip_grad_norm_(reference.parameters(), 0.5)
        optimizer.step()
        decay = min(0.3, (1 + step) / (10 + step))
        ema = [decay * old + (1 - decay) * new for old, new in zip(ema, reference.parameters(), strict=True)]
    torch.testing.assert_close(list(trained.parameters()), ema, atol=2e-4, rtol=0)
    assert (teacher.digest, start.digest) == before and not teacher.module.training


@pytest.mark.parametrize(
    "precision",
    [
        PrecisionConfig(),
        PrecisionConfig(torch.bfloat16),
        PrecisionConfig(torch.float16),
        pytest.param(PrecisionConfig(torch.bfloat16, compile=True), marks=pytest.mark.slow),
    ],
)
def test_a_restart_is_exact_with_dropout_and_on_the_fast_paths(stream, tmp_path, precision):
    def fit(name, target):
        start = build_tiny_unet(dropout=0.2, mid_block_type=None).with_precision(precision)
        return TRAINER.fit(
            "teacher", make_flow_module(start, teacher_from_function(target)), stream, tmp_path / name
        ).digest

    calls = []

    def fail_on_fourth_call(x):
        calls.append(1)
        return -x if len(calls) < 4 else 1 / 0

    with pytest.raises(ZeroDivisionError):
        fit("resumed.ckpt", fail_on_fourth_call)
    assert torch.load(tmp_path / "resumed.ckpt", weights_only=True)["step"] == 3
    assert fit("resumed.ckpt", torch.neg) == fit("straight.ckpt", torch.neg)


def test_a_damaged_checkpoint_is_set_aside_and_training_resumes_from_the_previous_one(stream, tmp_path):
    straight = TRAINER.fit("teacher", make_flow_module(build_tiny_unet()), stream, tmp_path / "a.ckpt")
    (tmp_path / "a.ckpt").write_bytes(b"not a checkpoint")
    module = make_flow_module(build_tiny_unet())
    checkpoints.resume_from_checkpoint(module, tmp_path / "a.ckpt")
    assert module.step == 5 and (tmp_path / "a.damaged-1").read_bytes() == b"not a checkpoint"
    assert (
        TRAINER.fit("teacher", make_flow_module(build_tiny_unet()), stream, tmp_path / "a.ckpt").digest
        == straight.digest
    )


def test_a_read_error_is_retried_and_never_taken_for_a_damaged_checkpoint(stream, tmp_path, monkeypatch):
    TRAINER.fit("teacher", make_flow_module(build_tiny_unet()), stream, tmp_path / "a.ckpt")
    before, open_file, faults = read_all_files(tmp_path), Path.open, [2]

    def flaky_open(path, *arguments, **options):
        faults[0] -= 1
        if faults[0] >= 0:
            raise OSError(errno.ESTALE, "Stale file handle")
        return open_file(path, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", flaky_open)
        patch.setattr(formats, "_RETRY_PAUSES", (0, 0))
        checkpoints.resume_from_checkpoint(module := make_flow_module(build_tiny_unet()), tmp_path / "a.ckpt")
        faults[0] = 9
        with pytest.raises(OSError, match="Stale"):
            TRAINER.fit("teacher", make_flow_module(build_tiny_unet()), stream, tmp_path / "a.ckpt")
    assert module.step == 6 and read_all_files(tmp_path) == before


def test_float16_scales_its_loss_and_trains_as_float32_does(stream, tmp_path):
    def train_last_layer(dtype):
        module = make_flow_module(build_tiny_unet().with_precision(PrecisionConfig(dtype)))
        return TRAINER.fit("teacher", module, stream, tmp_path / f"{dtype.itemsize}.ckpt").module.conv_out.weight

    half, full = train_last_layer(torch.float16), train_last_layer(torch.float32)
    initial = build_tiny_unet().module.conv_out.weight
    assert 0 < (half - full).norm() < 0.05 * (initial - full).norm()
    assert torch.load(tmp_path / "2.ckpt", weights_only=True)["scaler"]["_growth_tracker"] == 6


def test_a_nan_loss_stops_training_and_is_never_saved(stream, tmp_path):
    module = make_flow_module(build_tiny_unet(), teacher_from_function(lambda x: x * torch.nan))
    with pytest.raises(UserError, match="loss turned NaN"):
        TRAINER.fit("teacher", module, stream, tmp_path / "teacher.ckpt")
    assert not (tmp_path / "teacher.ckpt").exists()


def test_a_float32_network_ignores_an_outer_autocast(stream):
    field, batch = build_tiny_unet(), stream.batch(0)
    with torch.autocast("cpu", torch.bfloat16):
        inside = field(batch.x, batch.t, batch.labels)
    assert torch.equal(inside, field(batch.x, batch.t, batch.labels))


def test_compiling_falls_back_with_a_message(monkeypatch):
    warnings = []
    monkeypatch.setattr(torch, "compile", lambda function: 1 / 0)
    monkeypatch.setattr(hardware.log, "warning", lambda message, *_: warnings.append(message))
    assert not hardware.choose_compile(True, CPU, 10**9)
    assert "going on without it" in warnings[0]
