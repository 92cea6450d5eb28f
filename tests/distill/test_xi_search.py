"""`XiSearch` measures the same risks as a direct evaluation of each mixture."""

import pytest
import torch
from support.builders import build_tiny_unet, make_data_settings

from rfdistill.data.batches import EvaluationPass
from rfdistill.data.sources import load_splits
from rfdistill.distill.flow_module import FlowModule
from rfdistill.distill.xi_search import XiSearch
from rfdistill.flow.fields import WeightedSum
from rfdistill.mixing.moments import measure_risks
from rfdistill.settings.experiment import TrainerSettings
from rfdistill.storage.cache import Cache
from rfdistill.tracking.tracker import Tracker
from rfdistill.training.stage_trainer import StageTrainer

CPU = torch.device("cpu")


def test_xi_search_gives_the_risk_of_every_mixture_in_one_pass(tmp_path):
    splits = load_splits(make_data_settings(), Cache(tmp_path))
    fields = {"teacher": build_tiny_unet(0), "student": build_tiny_unet(1)}
    validation = EvaluationPass(splits.validation[:21], (0,), 2, 16, CPU)
    callback = XiSearch(bins=3, draws=2)
    module = FlowModule(fields["student"].clone(), fields["teacher"], seed=0)
    trainer = StageTrainer(TrainerSettings(8, 0.5, "cpu", None, None, "32", False, 0.0, 2), CPU, Tracker())
    trainer.build_trainer(module.network, callbacks=[callback]).validate(module, validation, verbose=False)
    direct = measure_risks(
        {xi: WeightedSum({"teacher": [1 - xi], "student": [xi]}, fields) for xi in (-3, 0, 0.5)}, validation
    )
    assert {xi: callback.mixing.overall.at(xi) for xi in direct} == pytest.approx(direct, rel=1e-6)
    assert callback.mixing.images == 21
