"""Times the `XiSearch` callback, in a real validation loop, against one validation pass for each of 41 values of ξ."""

from functools import partial

import torch

from rfdistill.data.batches import EvaluationPass
from rfdistill.distill.flow_module import FlowModule
from rfdistill.distill.xi_search import XiSearch
from rfdistill.flow.fields import WeightedSum
from rfdistill.mixing.moments import measure_risks
from rfdistill.models.network import Network
from scripts.bench.harness import Harness, Workload, print_ratio


def _get_image_count(harness: Harness) -> int:
    """Return how many validation images the benchmark uses."""
    return 5000 if harness.is_cuda else 100


def _build_inputs(harness: Harness) -> tuple[Network, Network, EvaluationPass]:
    """Return the teacher, a randomly initialised student, and a pass over validation images."""
    teacher, images = harness.inputs.teacher, harness.inputs.splits.validation[: _get_image_count(harness)]
    validation = EvaluationPass(images, key=(0,), draws=1, batch_size=100, device=harness.device)
    return teacher, teacher.reinitialize((1,)).freeze(), validation


def _prepare_callback(harness: Harness) -> Workload:
    """Return a workload that finds the best mixing weight ξ in one validation pass, with `XiSearch`."""
    teacher, student, validation = _build_inputs(harness)
    trainer = harness.trainer.build_trainer(student, callbacks=[XiSearch(bins=8, draws=1)])
    module = FlowModule(student, teacher)
    return partial(trainer.validate, module, validation, verbose=False)


def _prepare_grid_search(harness: Harness) -> Workload:
    """Return a workload that measures the mixture's validation risk at 41 values of ξ, with one pass for each."""
    teacher, student, validation = _build_inputs(harness)

    def evaluate() -> None:
        for xi in torch.linspace(-5, 3, 41).tolist():
            mixture = WeightedSum({"teacher": [1 - xi], "student": [xi]}, {"teacher": teacher, "student": student})
            measure_risks({"mixture": mixture}, validation)

    return evaluate


def run(harness: Harness) -> None:
    """Time the grid search against the callback, and print the ratio."""
    timings = harness.time_interleaved({"grid": _prepare_grid_search, "callback": _prepare_callback})
    print_ratio(
        f"ξ, 41 passes / the callback, {_get_image_count(harness)} images", timings["grid"], timings["callback"]
    )
