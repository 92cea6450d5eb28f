"""Starting a run: launching its processes, loading its inputs, and opening its directory for a command's recipe."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch

from rfdistill.errors import require
from rfdistill.evaluation.evaluator import Evaluator
from rfdistill.models.teacher import LoadedModel
from rfdistill.report import terminal
from rfdistill.results.files import read_results
from rfdistill.runs import directory, protocol
from rfdistill.runs.directory import Extension, RunDirectory
from rfdistill.runs.inputs import RunInputs, build_evaluator, load_inputs
from rfdistill.runs.job import Job
from rfdistill.runs.network_store import NetworkStore
from rfdistill.runs.streams import DataStreams
from rfdistill.runs.teacher import load_or_fit_start
from rfdistill.runtime import ranks
from rfdistill.runtime.launch import launch
from rfdistill.settings.experiment import ExperimentSettings
from rfdistill.tracking.tracker import Tracker
from rfdistill.training.extensions import TrainerExtensions
from rfdistill.training.stage_trainer import StageTrainer

log = logging.getLogger(__name__)


@dataclass
class Run:
    """An open run: its settings, inputs, directory and tracker, and the streams, networks and evaluator built on them.

    Only a command's recipe and `runs.finish` see all of this. A stage is handed just the parts that it needs.
    """

    command: str
    settings: ExperimentSettings
    inputs: RunInputs
    directory: RunDirectory
    tracker: Tracker
    device: torch.device
    user_keys: tuple[str, ...] = ()  # the settings that the user has set

    @property
    def is_start_searched(self) -> bool:
        """Whether `improve` chooses the Gaussian start. It would ignore any conditions, so those go without."""
        settings = self.settings
        return settings.improve is not None and settings.eval.start is None and not self.inputs.teacher.conditioning

    @cached_property
    def streams(self) -> DataStreams:
        """The run's seeded source of training batches, evaluation passes and sampling noise."""
        return DataStreams.from_settings(self.settings, self.inputs, self.device)

    @cached_property
    def networks(self) -> NetworkStore:
        """The store that trains, saves and loads the run's networks by name."""
        trainer = self.settings.trainer
        extensions = TrainerExtensions(self.settings.callbacks or {}, trainer.profiler, self.directory.path)
        stage_trainer = StageTrainer(trainer, self.device, self.tracker, extensions)
        template = self.inputs.teacher.to_device(
            torch.device("cpu")
        )  # stages load the stored teacher when they need it
        if self.is_start_searched or self.settings.eval.start:
            template = template.with_start(load_or_fit_start(self.inputs, self.directory, self.device))
        return NetworkStore(template, self.directory, stage_trainer, self.inputs.dtype, self.inputs.recompute)

    @cached_property
    def evaluator(self) -> Evaluator:
        """The run's evaluator. The first use may train the classifier."""
        evaluator = build_evaluator(self.inputs, self.settings.eval, self.device)
        if self.settings.improve:  # keep enough samples to tell whether they copy training images, within 30 MB
            image_bytes = math.prod(self.inputs.splits.train.shape)
            evaluator.preview_size = max(evaluator.preview_size, min(1000, 30_000_000 // image_bytes))
        return evaluator


# Raises a UserError if a command cannot take the inputs. It may return them with what that command adds.
InputCheck = Callable[[ExperimentSettings, RunInputs], RunInputs | None]


def launch_run(
    job: Job,
    settings: ExperimentSettings,
    recipe: Callable[[Run], None],
    check: InputCheck | None = None,
    extend: Extension | None = None,
) -> None:
    """Start the job's processes and call `recipe` in each, unless `job.out` already holds this run, finished.

    `check` sees the loaded inputs first, and may refuse them. `extend` may take a changed setting as more work.
    """
    require(
        job.command == "run" or settings.scale == 1,
        f"{job.command} works on the unscaled teacher: leave scale unset, or use rfdistill run.",
    )
    TrainerExtensions(settings.callbacks or {}).check(validates=job.command == "run" and settings.mixing.checks > 0)
    launch(partial(execute_run, job, settings, recipe, check, extend=extend), settings.trainer)


def execute_run(
    job: Job,
    settings: ExperimentSettings,
    recipe: Callable[[Run], None],
    check: InputCheck | None,
    device: torch.device,
    model: LoadedModel | None = None,
    extend: Extension | None = None,
) -> None:
    """Do one process's part of a run: load and `check` the inputs, open the run directory, and call `recipe`.

    If the run has already finished, only print its results. `model` takes the place of `teacher.path`.
    """
    _check_batch_sizes(settings)
    inputs = load_inputs(settings, device, model, data_source=job.data_source, out=job.out)
    if inputs.teacher.adapter.library:
        settings = replace(settings, eval=replace(settings.eval, sampler=["euler"]))
    if check:
        inputs = check(settings, inputs) or inputs
    settings = replace(
        settings, trainer=replace(settings.trainer, accumulate=inputs.accumulate or settings.trainer.accumulate)
    )
    identity = protocol.run_identity(job.command, settings, inputs)
    with directory.open_run_directory(job, identity, extend, inputs.splits.file_content) as folder:
        if folder.is_finished:
            log.info("%s holds this run, finished, and is left as it is. Set another out to repeat it.", job.out)
            ranks.run_on_rank_zero(lambda: terminal.print_results(read_results(job.out), job.out))
        else:
            with job.open_tracker(settings.logger, folder.id) as tracker:
                recipe(Run(job.command, settings, inputs, folder, tracker, device, job.user_keys))


@contextmanager
def reopen_run(
    job: Job, settings: ExperimentSettings, inputs: RunInputs, identity: Mapping[str, Any], device: torch.device
) -> Iterator[Run]:
    """Lock the directory of an existing run and open its tracker, and yield the run, even if it has finished."""
    with directory.open_run_directory(job, identity) as folder, job.open_tracker(settings.logger, folder.id) as tracker:
        yield Run(job.command, settings, inputs, folder, tracker, device, job.user_keys)


def _check_batch_sizes(settings: ExperimentSettings) -> None:
    """Raise a `UserError` unless each global batch size divides evenly among the ranks and accumulation steps."""
    sizes = {"trainer.batch_size": settings.trainer.batch_size}
    if settings.improve and settings.improve.batch_size:
        sizes["improve.batch_size"] = settings.improve.batch_size
    accumulate = settings.trainer.accumulate
    for key, size in sizes.items():
        require(
            size % (ranks.get_world_size() * accumulate) == 0,
            f"{key}={size} is the global batch and does not divide among {ranks.get_world_size()} ranks with "
            f"trainer.accumulate={accumulate}: use a multiple of {ranks.get_world_size() * accumulate}.",
        )
