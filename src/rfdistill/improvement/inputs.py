"""Building the stages that the settings name, and checking before any training that they can run."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from rfdistill.data.images import ImageSet
from rfdistill.errors import require
from rfdistill.flow.sampling import Sampling
from rfdistill.improvement.budget import Speed, divide_budget
from rfdistill.improvement.judges import add_trained_features
from rfdistill.models.formats import folders
from rfdistill.models.lora import add_requested_adapter
from rfdistill.models.network import Network
from rfdistill.models.trainability import check_trainable
from rfdistill.results.files import RUN_MANIFEST
from rfdistill.runs.inputs import RunInputs
from rfdistill.runs.memory import TrialStep, compute_plain_loss, find_largest_batch, fit_to_device
from rfdistill.runs.teacher import EARLY_SNAPSHOT
from rfdistill.runtime.hardware import PrecisionConfig
from rfdistill.runtime.imports import instantiate
from rfdistill.settings.experiment import ExperimentSettings
from rfdistill.settings.improve import ImproveSettings, parse_budget
from rfdistill.stages import Directions, Matching, Model, Paths, Solver, Stage
from rfdistill.stages.stage import sort_out_stages

log = logging.getLogger(__name__)


def build_stages(settings: ImproveSettings) -> list[Stage]:
    """Return the stages that `improve.corrections` names, or else those of `improve.stages`."""
    ours = {
        "directions": Directions(settings.directions),
        "solver": Solver(),
        "paths": Paths(),
        "matching": Matching(settings.features),
    }
    if settings.corrections:
        return [stage for name, stage in ours.items() if name in settings.corrections]
    stages = [ours["directions"]] if settings.directions or settings.early else []
    return stages + instantiate(settings.stages, "improve.stages")


def prepare_inputs(stages: Sequence[Stage], settings: ExperimentSettings, inputs: RunInputs) -> RunInputs:
    """Refuse settings that `improve` cannot follow, and return the inputs with the features that `stages` train on."""
    improve, requested, teacher = settings.improve, inputs.samplings[0], inputs.teacher
    assert improve is not None
    require(
        len(settings.eval.sampler or ()) < 2 and not requested.adaptive,
        "improve makes a model for one sampler with a fixed number of calls: leave eval.sampler unset, or give one "
        "that is not dopri5. rfdistill evaluate scores others afterwards.",
    )
    stages = _select_stages(stages, improve, requested, settings.eval.sampler is None, inputs.splits.train)
    if improve.budget is not None and (budget := parse_budget(improve.budget))[0] == "passes":
        divide_budget(improve, *budget, Speed(call=0, judges=0), requested.calls, len(inputs.splits.validation))
    trained = add_requested_adapter(teacher, improve.lora, "improve.lora")
    check_trainable(trained, inputs.point_shape, through_input=any(isinstance(stage, Matching) for stage in stages))
    early = load_early_checkpoint(settings, inputs)
    require(
        early is not None or not inputs.is_teacher_loaded or improve.directions != [EARLY_SNAPSHOT],
        "The only direction is early, and there is no early checkpoint: set improve.early=PATH.",
    )
    digests: dict[str, str | None] = {}
    for stage in stages:
        digests |= stage.load_features(inputs.splits.train, teacher.device, PrecisionConfig(inputs.dtype))
    inputs = add_trained_features(inputs, digests)
    steps = [TrialStep(partial(compute_trial_loss, stage, inputs), stage.optimizer) for stage in stages]
    batch_size = improve.batch_size or find_largest_batch(inputs, improve.lora, steps)
    steps = [replace(step, batch_size=batch_size) for step in steps]
    if not inputs.is_teacher_loaded:
        loss = partial(compute_plain_loss, inputs.point_shape)
        steps.append(TrialStep(loss, settings.teacher.optimizer, settings.trainer.batch_size))
    return fit_to_device(settings, replace(inputs, largest_batch=batch_size), improve.lora, steps)


def _select_stages(
    stages: Sequence[Stage], settings: ImproveSettings, requested: Sampling, is_sampler_free: bool, examples: ImageSet
) -> list[Stage]:
    """Return the `stages` that can make a model for `requested`. One that `improve.corrections` names has to."""
    for stage in stages:
        require(
            isinstance(stage, Stage),
            f"improve.stages holds {stage!r}, which is no stage: give each entry the _target_ of a subclass of "
            "rfdistill.stages.Stage.",
        )
        require(
            type(stage).loss is not Stage.loss or type(stage).fit is not Stage.fit,
            f"The stage {type(stage).__name__} has no loss: give it a method loss(self, model, batch).",
        )
    selected, obstacles = sort_out_stages(stages, requested, is_sampler_free, examples)
    for name, obstacle in obstacles.items():
        require(not settings.corrections, f"{name} cannot run, since {obstacle}: leave one of them out.")
        log.info("The stage %s is passed over, since %s.", name, obstacle)
    require(selected, "None of improve.stages can make a model for this sampler: add one that can, such as matching.")
    require(
        settings.features is None or any(isinstance(stage, Matching) for stage in selected),
        "improve.features has no effect without matching: add that stage, or unset it.",
    )
    require(
        not (settings.lora and any(isinstance(stage, Directions) for stage in selected)),
        "The directions mix whole networks, and improve.lora trains an adapter: leave one of them out.",
    )
    return selected


def compute_trial_loss(stage: Stage, inputs: RunInputs, network: Network, count: int) -> Tensor:
    """Return a loss on `count` samples of `network` that takes as much memory as a step of `stage`."""
    requested = inputs.samplings[0]
    sampling = Sampling(requested.nfe, requested.sampler, guidance=requested.guidance)
    noise = torch.zeros(count, *inputs.point_shape, device=network.device)
    return stage.compute_trial_loss(Model(network, sampling), Model(inputs.teacher, sampling), inputs.space, noise)


def load_early_checkpoint(settings: ExperimentSettings, inputs: RunInputs) -> Network | None:
    """Load a checkpoint from early in the teacher's training, or return None if there is none.

    It is `improve.early`, or else the snapshot in the run directory that `teacher.path` points into.
    """
    assert settings.improve is not None
    path, teacher = settings.improve.early, inputs.teacher
    if path is None and settings.teacher.path is not None:
        folder = Path(settings.teacher.path)
        snapshot = folder.parent / "checkpoints" / EARLY_SNAPSHOT
        if folder.name == "teacher" and (folder.parent / RUN_MANIFEST).exists() and snapshot.exists():
            path = str(snapshot)
    if path is None:
        return None
    early = folders.load_network(Path(path), settings.teacher.source).with_convention_of(teacher)
    early = early.bind_input(inputs.encoded_splits.train.shape, len(inputs.splits.classes or ()))
    require(
        early.is_conditional == teacher.is_conditional,
        "Only one of improve.early and the teacher takes labels: give an earlier checkpoint of that teacher.",
    )
    return early
