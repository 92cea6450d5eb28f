import copy
import errno
from pathlib import Path

import pytest
import torch
from support.commands import snapshot
from support.samples import data_settings, network

from rfdistill.data.batches import EvaluationPass, TrainingStream
from rfdistill.data.sources import load_splits
from rfdistill.distill.flow_module import FlowModule
from rfdistill.distill.xi_search import XiSearch
from rfdistill.errors import UserError
from rfdistill.flow.fields import WeightedSum
from rfdistill.mixing.moments import measure_risks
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
FITTER = StageTrainer(TrainerSettings(8, 0.5, "cpu", None, None, "32", False, 0.0, 2), CPU, Tracker())


def learner(*arguments, **options):
    return FlowModule(*arguments, seed=0, **RECIPE.as_kwargs(), **options)


def through(targets):
    """A teacher whose outputs are `targets(x)`."""
    return WeightedSum({"a": [1.0]}, {"a": lambda x, t, labels: targets(x)})


@pytest.fixture
def splits(tmp_path):
    return load_splits(data_settings(), Cache(tmp_path))


@pytest.fixture
def stream(splits):
    return TrainingStream(splits.train, (0,), 8)


def test_lightning_trains_as_a_plain_loop_would_and_leaves_the_teacher_alone(stream, tmp_path):
    teacher, start = network(1, dropout=0.5), network(0)
    before = teacher.digest, start.digest
    module = learner(start.clone(), teacher, 0.5, xi=-2.0)
    trained = FITTER.fit("student", module, stream, tmp_path / "student.ckpt")

    plain = copy.deepcopy(start).requires_grad_(True)
    average, optimizer = (
        [weight.detach().clone() for weight in plain.parameters()],
        torch.optim.Adam(plain.parameters()),
    )
    for step, rate in enumerate([0.5, 1, 1, 1, 2 / 3, 1 / 3]):
        b = stream.batch(step)
        optimizer.param_groups[0]["lr"] = 1e-2 * rate
        optimizer.zero_grad()
        (plain(b.x, b.t, b.labels) - (3 * b.u - teacher(b.x, b.t, b.labels))).square().mean().backward()
        torch.nn.utils.clip_grad_norm_(plain.parameters(), 0.5)
        optimizer.step()
        decay = min(0.3, (1 + step) / (10 + step))
        average = [decay * old + (1 - decay) * new for old, new in zip(average, plain.parameters(), strict=True)]
    torch.testing.assert_close(list(trained.parameters()), average, atol=2e-4, rtol=0)
    assert (teacher.digest, start.digest) == before and not teacher.module.training


@pytest.mark.parametrize(
    "speed",
    [
        PrecisionConfig(),
        PrecisionConfig(torch.bfloat16),
        PrecisionConfig(torch.float16),
        pytest.param(PrecisionConfig(torch.bfloat16, compile=True), marks=pytest.mark.slow),
    ],
)
def test_a_restart_is_exact_with_dropout_and_on_the_fast_paths(stream, tmp_path, speed):
    def fit(name, target):
        start = network(dropout=0.2, mid_block_type=None).with_precision(speed)
        return FITTER.fit("teacher", learner(start, through(target)), stream, tmp_path / name).digest

    seen = []

    def failing(x):
        seen.append(1)
        return -x if len(seen) < 4 else 1 / 0

    with pytest.raises(ZeroDivisionError):
        fit("resumed.ckpt", failing)
    assert torch.load(tmp_path / "resumed.ckpt", weights_only=True)["step"] == 3
    assert fit("resumed.ckpt", torch.neg) == fit("straight.ckpt", torch.neg)


def test_a_damaged_checkpoint_is_kept_and_the_one_before_it_goes_on(stream, tmp_path):
    straight = FITTER.fit("teacher", learner(network()), stream, tmp_path / "a.ckpt")
    (tmp_path / "a.ckpt").write_bytes(b"not a checkpoint")
    module = learner(network())
    checkpoints.resume_from_checkpoint(module, tmp_path / "a.ckpt")
    assert module.step == 5 and (tmp_path / "a.damaged-1").read_bytes() == b"not a checkpoint"
    assert FITTER.fit("teacher", learner(network()), stream, tmp_path / "a.ckpt").digest == straight.digest


def test_a_fault_of_the_disk_is_no_damage(stream, tmp_path, monkeypatch):
    FITTER.fit("teacher", learner(network()), stream, tmp_path / "a.ckpt")
    before, read, faults = snapshot(tmp_path), Path.read_bytes, [2]

    def flaky(path):
        faults[0] -= 1
        if faults[0] >= 0:
            raise OSError(errno.ESTALE, "Stale file handle")
        return read(path)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_bytes", flaky), patch.setattr(formats, "_PAUSES", (0, 0))
        checkpoints.resume_from_checkpoint(module := learner(network()), tmp_path / "a.ckpt")
        faults[0] = 9
        with pytest.raises(OSError, match="Stale"):
            FITTER.fit("teacher", learner(network()), stream, tmp_path / "a.ckpt")
    assert module.step == 6 and snapshot(tmp_path) == before


def test_float16_scales_its_loss_and_trains_as_float32_does(stream, tmp_path):
    half, full = (
        FITTER.fit(
            "teacher",
            learner(network().with_precision(PrecisionConfig(dtype))),
            stream,
            tmp_path / f"{dtype.itemsize}.ckpt",
        )
        for dtype in (torch.float16, torch.float32)
    )
    moved = [
        (a - b).norm()
        for a, b in (
            (half.module.conv_out.weight, full.module.conv_out.weight),
            (network().module.conv_out.weight, full.module.conv_out.weight),
        )
    ]
    assert 0 < moved[0] < 0.05 * moved[1]
    assert torch.load(tmp_path / "2.ckpt", weights_only=True)["scaler"]["_growth_tracker"] == 6


def test_a_nan_loss_stops_training_and_is_never_saved(stream, tmp_path):
    module = learner(network(), through(lambda x: x * torch.nan))
    with pytest.raises(UserError, match="loss turned NaN"):
        FITTER.fit("teacher", module, stream, tmp_path / "teacher.ckpt")
    assert not (tmp_path / "teacher.ckpt").exists()


def test_the_callback_gives_the_risk_of_every_mixture_in_one_pass(splits):
    fields = {"teacher": network(0), "student": network(1)}
    validation = EvaluationPass(splits.validation[:21], (0,), 2, 16, CPU)
    callback = XiSearch(bins=3, draws=2)
    module = learner(fields["student"].clone(), fields["teacher"])
    FITTER.build_trainer(module.network, callbacks=[callback]).validate(module, validation, verbose=False)
    direct = measure_risks(
        {xi: WeightedSum({"teacher": [1 - xi], "student": [xi]}, fields) for xi in (-3, 0, 0.5)}, validation
    )
    assert {xi: callback.mixing.overall.at(xi) for xi in direct} == pytest.approx(direct, rel=1e-6)
    assert callback.mixing.images == 21


def test_the_exact_path_ignores_an_outer_autocast(stream):
    field, batch = network(), stream.batch(0)
    with torch.autocast("cpu", torch.bfloat16):
        inside = field(batch.x, batch.t, batch.labels)
    assert torch.equal(inside, field(batch.x, batch.t, batch.labels))


def test_compiling_falls_back_with_a_message(monkeypatch):
    warnings = []
    monkeypatch.setattr(torch, "compile", lambda function: 1 / 0)
    monkeypatch.setattr(hardware.log, "warning", lambda message, *_: warnings.append(message))
    assert not hardware.choose_compile(True, CPU, 10**9)
    assert "going on without it" in warnings[0]
