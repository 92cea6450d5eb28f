"""The students that `improve` can step away from. Each repeats the teacher's real errors, only more so.

Stepping away from a weaker model is autoguidance (Karras et al., arXiv 2406.02507); stepping away from a
self-trained one in the weights is Neon (Alemohammad et al., arXiv 2510.03597).
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from rfdistill.correction.workbench import Workbench
from rfdistill.data.images import Images
from rfdistill.errors import require
from rfdistill.evaluation.judge import join
from rfdistill.models import folders
from rfdistill.models.network import Network
from rfdistill.results.files import RUN_MANIFEST
from rfdistill.runs.inputs import Inputs
from rfdistill.runs.teacher import EARLY
from rfdistill.runtime import ranks
from rfdistill.settings.checks import one_of
from rfdistill.settings.experiment import Experiment
from rfdistill.storage import atomic

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Direction:
    """`student` gives None when the direction is not to be had.

    `in_weights`: the student is so close to the teacher that mixing their weights mixes their outputs.
    """

    student: Callable[[Workbench], Network | None]
    in_weights: bool = False


def _short(bench: Workbench) -> Network:
    start = bench.teacher.reinitialised((bench.draws.seed, "short"))
    return bench.train("short", start, bench.settings.short, towards=bench.teacher.at(bench.speed), afresh=True)


def _early(bench: Workbench) -> Network | None:
    return bench.networks.stored(EARLY).at(bench.speed) if bench.networks.has(EARLY) else None


def _self_sample(bench: Workbench) -> Network:
    directory = bench.networks.directory
    draw = bench.draws.noise("own", bench.settings.own_samples, bench.sampling)
    path = directory.stage_file("own_samples", "pt")

    def generate(record: str) -> None:
        if not directory.has(path):
            log.info("Sampling %d images from the teacher", draw.count)
            pixels = join(
                [bench.judge.space.compact(x).cpu() for x in bench.judge.samples(bench.teacher.at(bench.speed), draw)]
            )
            ranks.first(lambda: atomic.write_tensors(path, pixels))

    bench.billed("sample the teacher", draw.count * draw.sampling.calls, generate)
    labels = None if draw.labels is None else draw.labels.numpy()
    images = bench.judge.space.viewed(Images.whole(torch.load(path, weights_only=True).numpy(), labels))
    return bench.train("self_sample", bench.teacher, bench.settings.self_sample, images=images)


DIRECTIONS = {
    "early": Direction(_early),
    "short": Direction(_short),
    "self_sample": Direction(_self_sample, in_weights=True),
}


def given_early(settings: Experiment, teacher: Network) -> Network | None:
    """`improve.early`, or else the snapshot in the run directory that `teacher.path` points into."""
    assert settings.improve is not None
    path = settings.improve.early
    if path is None and settings.teacher.path is not None:
        folder = Path(settings.teacher.path)
        snapshot = folder.parent / "checkpoints" / EARLY
        if folder.name == "teacher" and (folder.parent / RUN_MANIFEST).exists() and snapshot.exists():
            path = str(snapshot)
    return (
        None
        if path is None
        else folders.load(Path(path), replace(settings.teacher.source, weights=None)).read_as(teacher.convention)
    )


def check_directions(settings: Experiment, inputs: Inputs) -> None:
    assert settings.improve is not None
    for name in settings.improve.directions:
        one_of("improve.directions", name, DIRECTIONS)
    early = given_early(settings, inputs.teacher)
    if early is not None:
        early = early.fitted(inputs.points.train.shape, len(inputs.splits.classes or ()))
        require(
            early.conditional == inputs.teacher.conditional,
            "Only one of improve.early and the teacher takes labels: give an earlier checkpoint of that teacher.",
        )
    require(
        early is not None or not inputs.loaded or settings.improve.directions != [EARLY],
        "The only direction is early, and there is no early checkpoint: set improve.early=PATH.",
    )
