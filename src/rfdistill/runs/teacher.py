"""The unscaled teacher: the user's, the cache's, or trained now for every job that shares the cache."""

import logging
from pathlib import Path

import torch

from rfdistill.data.batches import TrainingStream
from rfdistill.distill.flow_module import FlowModule
from rfdistill.models.formats import folders
from rfdistill.models.network import Network
from rfdistill.runs.inputs import RunInputs
from rfdistill.runs.network_store import NetworkStore
from rfdistill.runtime import ranks
from rfdistill.settings.teacher import TeacherSettings
from rfdistill.storage import atomic
from rfdistill.storage.cache import Cache
from rfdistill.training.module import TrainingModule
from rfdistill.training.steps import StepCallback

log = logging.getLogger(__name__)

EARLY_SNAPSHOT = "early"


class _EarlySnapshot(StepCallback):
    """Keeps the EMA from a quarter of the way through, which `improve` can step away from."""

    def __init__(self, module: TrainingModule, folder: Path) -> None:
        super().__init__(module)
        self._folder = folder

    def on_optimizer_step(self, step: int) -> None:
        if step == max(1, self.module.recipe.steps // 4):
            ranks.run_on_rank_zero(lambda: folders.save_network(self.module.field, self._folder))


def load_or_train_teacher(
    inputs: RunInputs, recipe: TeacherSettings, stream: TrainingStream, networks: NetworkStore
) -> Network:
    start = inputs.teacher
    return networks.load_or_create(
        "teacher",
        lambda: start if inputs.is_teacher_loaded else _trained(start, recipe, stream, networks, inputs.cache),
    )


def _trained(
    start: Network, recipe: TeacherSettings, stream: TrainingStream, networks: NetworkStore, cache: Cache
) -> Network:
    fitter, built = networks.trainer, False

    def build(folder: Path) -> None:
        nonlocal built
        built = True
        speed = networks.choose_precision(recipe.steps * stream.batch_size)
        module = FlowModule(start.with_precision(speed).clone(), seed=stream.key, **recipe.as_kwargs())
        early = _EarlySnapshot(module, folder / EARLY_SNAPSHOT)
        trained = fitter.fit("teacher", module, stream, folder / "teacher.ckpt", [early])
        ranks.run_on_rank_zero(lambda: folders.save_network(trained, folder / "teacher"))

    key = {
        "images": stream.images.digest,
        **start.describe_architecture(),
        **{name: value for name, value in recipe.as_kwargs().items() if value != "adam"},  # as in format version 1
        **({"zero_init": True} if recipe.zero_init else {}),
        "seed": stream.key[0],
        "batch_size": stream.batch_size,
        "flips": stream.flips,
        "clip": fitter.settings.clip,
        **({"label_dropout": stream.label_dropout} if stream.label_dropout else {}),
        # A callback may change training, or end it.
        **({"callbacks": fitter.extensions.callbacks} if fitter.extensions.callbacks else {}),
    }
    # As it was asked for and not as this GPU has it, so that a job which moves to another kind goes on.
    precision = fitter.settings.precision
    dtypes = [networks.dtype, *((torch.bfloat16, torch.float16, torch.float32) if precision == "auto" else ())]
    keys = [*([key | {"dtype": precision}] if precision == "auto" else []), *(key | {"dtype": str(d)} for d in dtypes)]
    entry = cache.get_or_build(
        "teachers",
        ranks.run_on_rank_zero(lambda: next((k for k in keys if cache.has_entry("teachers", k)), keys[0])),
        build,
    )
    if not built:
        log.info("Reusing the teacher in %s", entry)
    if ranks.run_on_rank_zero((entry / EARLY_SNAPSHOT).exists):
        ranks.run_on_rank_zero(
            lambda: atomic.copy_folder(entry / EARLY_SNAPSHOT, networks.directory.network_path(EARLY_SNAPSHOT))
        )
    return folders.load_network(entry / "teacher")
