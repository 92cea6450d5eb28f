"""The ξ callback, in a real validation loop, against a pass for each of 41 values of ξ."""

import torch

from rfdistill.data.batches import FixedPass
from rfdistill.flow.fields import Combination
from rfdistill.mixing.moments import risks
from rfdistill.models import unet
from rfdistill.tracking.tracker import Tracker
from rfdistill.training.regression import Regression, Target
from rfdistill.training.xi_callback import XiCallback
from scripts.bench.harness import Bench, report


def run(bench: Bench) -> None:
    teacher, count = bench.inputs.teacher, 5000 if bench.device.type == "cuda" else 100
    student = unet.build(teacher.config, teacher.convention, (1,)).frozen().placed(bench.device)
    validation = FixedPass(bench.inputs.splits.validation[:count], (0,), 1, 100, bench.device)
    module = Regression(student, Target(), bench.settings.student, (0,))
    trainer = bench.fitter.trainer(callbacks=[XiCallback(teacher, student, 8, 1, Tracker())])

    def callback() -> None:
        trainer.validate(module, validation, verbose=False)

    def one_by_one() -> None:
        for xi in torch.linspace(-5, 3, 41).tolist():
            mixture = Combination({"teacher": [1 - xi], "student": [xi]}, {"teacher": teacher, "student": student})
            risks({"mixture": mixture}, validation)

    callback()
    timings = bench.race({"grid": one_by_one, "callback": callback}, warm=False)
    report(f"ξ, 41 passes / the callback, {count} images", timings["grid"], timings["callback"], "≥ 30")
