"""The unscaled teacher: the user's, the cache's, or trained now for every job that shares the cache."""

import logging
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from lightning import Callback

from rfdistill.models import folders
from rfdistill.models.unet import UNetField
from rfdistill.runtime import ranks
from rfdistill.settings.experiment import Recipe
from rfdistill.storage import atomic
from rfdistill.training.regression import Regression, Target
from rfdistill.workflow.session import Session

log = logging.getLogger(__name__)

EARLY = "early"


class _EarlySnapshot(Callback):
    """Keeps the EMA from a quarter of the way through, which `improve` can step away from."""

    def __init__(self, module: Regression, folder: Path) -> None:
        self._module, self._folder = module, folder

    def on_train_batch_end(self, *args: Any) -> None:
        if self._module.step == max(1, self._module.recipe.steps // 4):
            ranks.first(lambda: folders.save(self._module.average, self._folder))


def obtain_teacher(session: Session) -> UNetField:
    inputs = session.inputs
    return session.network("teacher", lambda: inputs.teacher if inputs.loaded else _trained(session))


def _trained(session: Session) -> UNetField:
    settings, start = session.settings, session.inputs.teacher
    stream, recipe = session.stream("teacher"), settings.teacher
    built = False

    def build(folder: Path) -> None:
        nonlocal built
        built = True
        speed = session.speed(recipe.steps * stream.batch_size)
        module = Regression(start.at(speed), Target(), recipe, stream.key)
        early = _EarlySnapshot(module, folder / EARLY)
        trained = session.fitter.fit("teacher", module, stream, folder / "teacher.ckpt", [early])
        ranks.first(lambda: folders.save(trained, folder / "teacher"))

    key = {
        "images": stream.images.digest,
        "network": start.config,
        **asdict(start.convention),
        **{field.name: getattr(recipe, field.name) for field in fields(Recipe)},
        "seed": settings.seed,
        "batch_size": stream.batch_size,
        "flips": stream.flips,
        "clip": settings.trainer.clip,
        "dtype": str(session.inputs.dtype),
    }
    entry = session.inputs.cache.fetch("teachers", key, build)
    if not built:
        log.info("Reusing the teacher in %s", entry)
    ranks.first(lambda: atomic.copy_folder(entry / EARLY, session.directory.network(EARLY)))
    return folders.load(entry / "teacher")
