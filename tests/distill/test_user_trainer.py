"""`FlowModule` and `XiSearch` work in a user's own Lightning trainer."""

import copy
import json
import re
import subprocess
import sys

import pytest
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from support.commands import ROOT
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from rfdistill.errors import UserError
from rfdistill.lightning import FlowModule, XiSearch

MANUAL_EXAMPLE = re.search(r"```python\n(import copy.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)[1]
QUIET_TRAINER = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}
IMAGES = torch.randn(40, 1, 4, 4, generator=torch.Generator().manual_seed(0)).tanh()


class BatchNormConvNet(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Conv2d(1, 4, 3, padding=1), nn.BatchNorm2d(4), nn.SiLU(), nn.Conv2d(4, 1, 3, padding=1))

    def forward(self, x, t, labels):
        return super().forward(x + t[:, None, None, None])


@pytest.mark.slow
def test_the_manuals_example_finds_xi(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    exec(MANUAL_EXAMPLE, namespace := {})
    search, arguments = namespace["search"], (namespace["images"][:4], torch.full((4,), 0.5), namespace["labels"][:4])
    assert search.xi == pytest.approx(-1 / 0.35, rel=0.1) and search.mixing.images == 297
    v, pd = (0.35 * namespace[name].field(*arguments) for name in ("teacher", "student"))
    torch.testing.assert_close(namespace["velocity"], v + search.xi * (pd - v))


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["ddp", "ddp_fork"])
def test_the_manuals_example_on_two_processes_counts_each_image_once(tmp_path, monkeypatch, strategy):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    script = MANUAL_EXAMPLE.replace("Trainer(", f"Trainer(accelerator='cpu', devices=2, strategy='{strategy}', ")
    script = script[: script.index("print(search.xi)")] + (
        "import json, os\n"
        "if int(os.environ.get('LOCAL_RANK', 0)) == 0:\n"
        "    torch.save((teacher.state_dict(), student.state_dict()), 'weights.pt')\n"
        "    json.dump(search.xi, open('xi.json', 'w'))\n"
    )
    (tmp_path / "example.py").write_text(script)
    subprocess.run([sys.executable, "example.py"], cwd=tmp_path, check=True, capture_output=True, timeout=300)
    xi = json.loads((tmp_path / "xi.json").read_text())
    assert xi == pytest.approx(-1 / 0.35, rel=0.1)

    monkeypatch.chdir(tmp_path)
    exec(re.sub(r"max_steps=\d+", "max_steps=30", MANUAL_EXAMPLE), single_process := {})
    for name, weights in zip(("teacher", "student"), torch.load("weights.pt"), strict=True):
        single_process[name].load_state_dict(weights)
    Trainer(callbacks=[single_process["search"]], **QUIET_TRAINER).validate(
        single_process["student"], single_process["validation_loader"], verbose=False
    )
    assert single_process["search"].xi == pytest.approx(xi, rel=1e-5)


def test_loggers_checkpoints_and_early_stopping_see_xi(tmp_path):
    network, loader, search = BatchNormConvNet(), DataLoader(IMAGES, batch_size=10), XiSearch()
    student = FlowModule(copy.deepcopy(network), teacher=network, scale=0.5)
    best, stop = ModelCheckpoint(tmp_path, monitor="val/risk"), EarlyStopping("val/xi", min_delta=1e9, patience=2)
    options = QUIET_TRAINER | {"logger": CSVLogger(tmp_path, version=0), "enable_checkpointing": True}
    trainer = Trainer(max_epochs=50, callbacks=[search, best, stop], **options)
    trainer.fit(student, loader, loader)
    assert trainer.current_epoch == 3 and trainer.callback_metrics["val/xi"] == pytest.approx(search.xi)
    assert "val/xi_stderr" in (tmp_path / "lightning_logs/version_0/metrics.csv").read_text()
    resumed = FlowModule(BatchNormConvNet(), teacher=network, scale=0.5)
    Trainer(max_steps=20, **QUIET_TRAINER).fit(resumed, loader, ckpt_path=best.best_model_path)
    assert resumed.step == 20


@pytest.mark.parametrize("steps", [2, 6])
def test_xi_is_that_of_the_last_weights_when_training_ends_within_an_epoch(steps):
    network, loader, search = BatchNormConvNet(), DataLoader(IMAGES, batch_size=10), XiSearch()
    student = FlowModule(copy.deepcopy(network), teacher=network, scale=0.5, warmup=0, ema=0.0)
    Trainer(max_steps=steps, callbacks=[search], **QUIET_TRAINER).fit(student, loader, loader)
    Trainer(callbacks=[revalidation := XiSearch()], **QUIET_TRAINER).validate(student, loader, verbose=False)
    assert search.xi == revalidation.xi


def test_a_teacher_learns_and_averages_batch_statistics_and_a_student_keeps_them():
    network, loader = BatchNormConvNet(), DataLoader(TensorDataset(IMAGES), batch_size=10)
    teacher = FlowModule(network, ema=0.5)
    Trainer(max_steps=12, **QUIET_TRAINER).fit(teacher, loader)
    averaged, last = teacher.field.module[1].running_mean, network[1].running_mean
    assert averaged.abs().sum() > 0 and not averaged.equal(last) and averaged.allclose(last, atol=0.1)
    student = FlowModule(copy.deepcopy(network), teacher=teacher.field, scale=0.5)
    Trainer(max_steps=4, **QUIET_TRAINER).fit(student, loader)
    assert student.field.module[1].running_mean.equal(last) and not student.field.module[0].bias.equal(network[0].bias)


def test_training_uses_the_trainers_precision_and_xi_uses_float32():
    network, dtypes = BatchNormConvNet(), []
    student = FlowModule(copy.deepcopy(network), teacher=network, scale=0.5)
    for part in (student.network, student.field):
        part.module[0].register_forward_hook(lambda layer, inputs, output: dtypes.append(output.dtype))
    loader = DataLoader(IMAGES, batch_size=40)
    trainer = Trainer(
        max_steps=1, precision="bf16-mixed", callbacks=[XiSearch()], num_sanity_val_steps=0, **QUIET_TRAINER
    )
    trainer.fit(student, loader, loader)
    assert dtypes == [torch.bfloat16, torch.float32]


def test_misuse_is_refused_with_its_cause():
    with pytest.raises(UserError, match="no teacher"):
        Trainer(max_steps=1, callbacks=[XiSearch()], **QUIET_TRAINER).fit(
            FlowModule(BatchNormConvNet()), DataLoader(IMAGES)
        )
    with pytest.raises(UserError, match="float images"):
        Trainer(max_steps=1, **QUIET_TRAINER).fit(FlowModule(BatchNormConvNet()), DataLoader(IMAGES.byte()))
    with pytest.raises(UserError, match="validation loader"):
        _ = XiSearch().xi
