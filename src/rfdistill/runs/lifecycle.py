"""From settings to an open run: its parts, which a command hands to its stages."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch

from rfdistill.errors import require
from rfdistill.evaluation.evaluator import Evaluator
from rfdistill.models.teacher import LoadedModel
from rfdistill.report import terminal
from rfdistill.results.files import read_results
from rfdistill.runs import directory, protocol
from rfdistill.runs.directory import RunDirectory
from rfdistill.runs.inputs import RunInputs, build_evaluator, load_inputs
from rfdistill.runs.job import Job
from rfdistill.runs.network_store import NetworkStore
from rfdistill.runs.streams import DataStreams
from rfdistill.runtime import ranks
from rfdistill.runtime.launch import launch
from rfdistill.settings.experiment import ExperimentSettings
from rfdistill.tracking.tracker import Tracker
from rfdistill.training.extensions import TrainerExtensions
from rfdistill.training.stage_trainer import StageTrainer

log = logging.getLogger(__name__)


@dataclass
class Run:
    """Only a command's recipe, and `conclude`, see all of this."""

    command: str
    settings: ExperimentSettings
    inputs: RunInputs
    directory: RunDirectory
    tracker: Tracker
    device: torch.device
    typed_keys: tuple[str, ...] = ()  # the settings that the user typed

    @cached_property
    def streams(self) -> DataStreams:
        return DataStreams.from_settings(self.settings, self.inputs, self.device)

    @cached_property
    def networks(self) -> NetworkStore:
        trainer = self.settings.trainer
        extensions = TrainerExtensions(self.settings.callbacks or {}, trainer.profiler, self.directory.path)
        fitter = StageTrainer(trainer, self.device, self.tracker, extensions)
        return NetworkStore(self.inputs.teacher, self.directory, fitter, self.inputs.dtype)

    @cached_property
    def evaluator(self) -> Evaluator:
        judge = build_evaluator(self.inputs, self.settings.eval, self.device)
        if self.settings.improve:  # enough to tell whether they copy training images, in 30 MB
            judge.preview_size = max(
                judge.preview_size, min(1000, 30_000_000 // math.prod(self.inputs.splits.train.shape))
            )
        return judge


Check = Callable[[ExperimentSettings, RunInputs], None]


def launch_run(
    job: Job, settings: ExperimentSettings, recipe: Callable[[Run], None], check: Check | None = None
) -> None:
    """Follow `recipe` in each of the job's processes, unless `job.out` holds it finished. `check` may refuse first."""
    require(
        job.command == "run" or settings.scale == 1,
        f"{job.command} works on the unscaled teacher: leave scale unset, or use rfdistill run.",
    )
    TrainerExtensions(settings.callbacks or {}).check(validates=job.command == "run" and settings.mixing.checks > 0)
    launch(partial(execute_run, job, settings, recipe, check), settings.trainer)


def execute_run(
    job: Job,
    settings: ExperimentSettings,
    recipe: Callable[[Run], None],
    check: Check | None,
    device: torch.device,
    model: LoadedModel | None = None,
) -> None:
    """One process's part. `model` takes the place of `teacher.path`."""
    _check_batches(settings)
    inputs = load_inputs(settings, device, model, data_source=job.data_source)
    if check:
        check(settings, inputs)
    with directory.open_run_directory(job, protocol.run_identity(job.command, settings, inputs)) as folder:
        if folder.is_finished:
            log.info("%s holds this run, finished, and is left as it is. Set another out to repeat it.", job.out)
            ranks.run_on_rank_zero(lambda: terminal.print_results(read_results(job.out), job.out))
        else:
            with job.open_tracker(settings.logger, folder.id) as tracker:
                recipe(Run(job.command, settings, inputs, folder, tracker, device, job.typed_keys))


@contextmanager
def reopen_run(
    job: Job, settings: ExperimentSettings, inputs: RunInputs, identity: Mapping[str, Any], device: torch.device
) -> Iterator[Run]:
    with directory.open_run_directory(job, identity) as folder, job.open_tracker(settings.logger, folder.id) as tracker:
        yield Run(job.command, settings, inputs, folder, tracker, device, job.typed_keys)


def _check_batches(settings: ExperimentSettings) -> None:
    sizes = {"trainer.batch_size": settings.trainer.batch_size}
    if settings.improve:
        sizes["improve.batch_size"] = settings.improve.batch_size
    parts = settings.trainer.accumulate
    for key, size in sizes.items():
        require(
            size % (ranks.get_world_size() * parts) == 0,
            f"{key}={size} is the global batch and does not divide among {ranks.get_world_size()} ranks with "
            f"trainer.accumulate={parts}: use a multiple of {ranks.get_world_size() * parts}.",
        )
