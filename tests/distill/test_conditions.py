"""`FlowModule` and `XiSearch` with conditions, and Lightning's checkpoints and hyperparameters."""

import copy

import pytest
import torch
import yaml
from lightning import Trainer
from lightning.pytorch.loggers import CSVLogger
from support.conditional import PointFlow, draw_points, train_point_flow
from torch.utils.data import DataLoader

from rfdistill.errors import UserError
from rfdistill.lightning import FlowModule, XiSearch

POINTS, CONDITIONS = draw_points(512)
ROWS = [{name: rows[index] for name, rows in CONDITIONS.items()} for index in range(512)]
ITEMS = {
    "tuples": list(zip(POINTS, ROWS, strict=True)),
    "dictionaries": [{"sample": point, **row} for point, row in zip(POINTS, ROWS, strict=True)],
}


@pytest.mark.parametrize("form", ITEMS)
def test_a_student_learns_with_conditions_and_comes_back_from_its_checkpoint(form, tmp_path):
    teacher, loader, search = train_point_flow(), DataLoader(ITEMS[form], batch_size=64), XiSearch()
    student = FlowModule(copy.deepcopy(teacher), teacher, scale=0.6, lr=3e-3, ema=0.9, seed=3)
    quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
    logger = CSVLogger(tmp_path, "", "")
    trainer = Trainer(
        accelerator="cpu", max_steps=80, check_val_every_n_epoch=10, callbacks=[search], logger=logger, **quiet
    )
    trainer.fit(student, loader, loader)
    assert search.xi == pytest.approx(-1 / 0.6, rel=0.15)
    logged = yaml.safe_load((tmp_path / "hparams.yaml").read_text())
    assert (logged["scale"], logged["lr"], logged["seed"]) == (0.6, 3e-3, 3) and "network" not in logged

    trainer.save_checkpoint(tmp_path / "last.ckpt")
    loaded = FlowModule.load_from_checkpoint(
        tmp_path / "last.ckpt", network=PointFlow(), teacher=teacher, weights_only=True
    )
    t = torch.full((512,), 0.5)
    assert loaded.step == 80 and loaded.mixture(search.xi)(POINTS, t, CONDITIONS).equal(
        search.field(POINTS, t, CONDITIONS)
    )
    with pytest.raises(UserError, match="load it with teacher="):
        FlowModule.load_from_checkpoint(tmp_path / "last.ckpt", network=PointFlow()).loss(next(iter(loader)))
