"""The ξ callback, in a real validation loop, against a pass for each of 41 values of ξ."""

from functools import partial

import torch

from rfdistill.data.batches import EvaluationPass
from rfdistill.distill.flow_module import FlowModule
from rfdistill.distill.xi_search import XiSearch
from rfdistill.flow.fields import WeightedSum
from rfdistill.mixing.moments import measure_risks
from rfdistill.models.network import Network
from scripts.bench.harness import Bench, Work, report


def _count(bench: Bench) -> int:
    return 5000 if bench.cuda else 100


def _problem(bench: Bench) -> tuple[Network, Network, EvaluationPass]:
    teacher, images = bench.inputs.teacher, bench.inputs.splits.validation[: _count(bench)]
    return teacher, teacher.reinitialize((1,)).freeze(), EvaluationPass(images, (0,), 1, 100, bench.device)


def _callback(bench: Bench) -> Work:
    teacher, student, validation = _problem(bench)
    trainer = bench.fitter.build_trainer(student, callbacks=[XiSearch(8, 1)])
    module = FlowModule(student, teacher)
    return partial(trainer.validate, module, validation, verbose=False)


def _one_by_one(bench: Bench) -> Work:
    teacher, student, validation = _problem(bench)

    def evaluate() -> None:
        for xi in torch.linspace(-5, 3, 41).tolist():
            mixture = WeightedSum({"teacher": [1 - xi], "student": [xi]}, {"teacher": teacher, "student": student})
            measure_risks({"mixture": mixture}, validation)

    return evaluate


def run(bench: Bench) -> None:
    timings = bench.race({"grid": _one_by_one, "callback": _callback})
    report(f"ξ, 41 passes / the callback, {_count(bench)} images", timings["grid"], timings["callback"])
