"""Getting a run's unscaled teacher (the user's, a cached one, or one that is trained now), and its Gaussian start."""

import logging
import math
from pathlib import Path
from typing import Any

import torch

from rfdistill.data.batches import TrainingStream
from rfdistill.distill.flow_module import FlowModule
from rfdistill.flow.gaussian_start import GaussianStart
from rfdistill.models.formats import folders
from rfdistill.models.network import Network
from rfdistill.runs.directory import RunDirectory
from rfdistill.runs.inputs import RunInputs
from rfdistill.runs.network_store import NetworkStore
from rfdistill.runtime import ranks
from rfdistill.settings.teacher import TeacherSettings
from rfdistill.storage import atomic
from rfdistill.storage.cache import Cache
from rfdistill.training.checkpoints import SnapshotCallback

log = logging.getLogger(__name__)

EARLY_SNAPSHOT = "early"  # the name of the network that is the teacher a quarter of the way through training
_MAX_IMAGES, _MAX_VALUES = 20_000, 2**27  # which bounds the memory for large images


def load_or_train_teacher(
    inputs: RunInputs, recipe: TeacherSettings, stream: TrainingStream, networks: NetworkStore
) -> Network:
    """Return the run's teacher, saved in the run directory: the user's model, or else one trained with `recipe`."""

    def create() -> Network:
        """Return the user's teacher, or one that is trained now or taken from the cache."""
        if inputs.is_teacher_loaded:
            return inputs.teacher
        return _train_or_reuse_teacher(inputs.teacher, recipe, stream, networks, inputs.cache)

    return networks.load_or_create("teacher", create)


def _train_or_reuse_teacher(
    untrained: Network, recipe: TeacherSettings, stream: TrainingStream, networks: NetworkStore, cache: Cache
) -> Network:
    """Return the trained teacher from the shared cache, first training a copy of `untrained` if it is not there.

    Its early snapshot, if it has one, is copied into the run directory.
    """
    trainer, built = networks.trainer, False

    def build(folder: Path) -> None:
        """Train the teacher, and save it and its early snapshot in the new cache entry `folder`."""
        nonlocal built
        built = True
        precision_config = networks.choose_precision(recipe.steps * stream.batch_size)
        module = FlowModule(untrained.with_precision(precision_config).clone(), seed=stream.key, **recipe.as_kwargs())
        snapshot = SnapshotCallback(module, {max(1, recipe.steps // 4): folder / EARLY_SNAPSHOT})
        trained = trainer.fit("teacher", module, stream, folder / "teacher.ckpt", [snapshot])
        ranks.run_on_rank_zero(lambda: folders.save_network(trained, folder / "teacher"))

    keys = _build_cache_keys(untrained, recipe, stream, networks)
    key = ranks.run_on_rank_zero(lambda: next((k for k in keys if cache.has_entry("teachers", k)), keys[0]))
    entry = cache.get_or_build("teachers", key, build)
    if not built:
        log.info("Reusing the teacher in %s", entry)
    if ranks.run_on_rank_zero((entry / EARLY_SNAPSHOT).exists):
        ranks.run_on_rank_zero(
            lambda: atomic.copy_folder(entry / EARLY_SNAPSHOT, networks.directory.network_path(EARLY_SNAPSHOT))
        )
    return folders.restore_network(entry / "teacher", untrained)


def _build_cache_keys(
    untrained: Network, recipe: TeacherSettings, stream: TrainingStream, networks: NetworkStore
) -> list[dict[str, Any]]:
    """Return the cache keys under which this teacher may be stored. They differ in dtype; a new entry takes the first.

    Defaults are left out of the key, so that adding a setting does not orphan stored entries.
    """
    trainer = networks.trainer
    key: dict[str, Any] = {"images": stream.images.digest, **untrained.describe_architecture()}
    key |= {name: value for name, value in recipe.as_kwargs().items() if value != "adam"}
    if untrained.conditioning and len(untrained.conditioning.order) > 1:  # its layers follow their order
        key["order"] = list(untrained.conditioning.order)
    if recipe.zero_init:
        key["zero_init"] = True
    key |= {
        "seed": stream.key[0],
        "batch_size": stream.batch_size,
        "flips": stream.flips,
        "clip": trainer.settings.clip,
    }
    if stream.label_dropout:
        key["label_dropout"] = stream.label_dropout
    if trainer.extensions.callbacks:  # a callback may change training, or end it
        key["callbacks"] = trainer.extensions.callbacks

    dtypes: list[str | torch.dtype] = [networks.dtype]
    if trainer.settings.precision == "auto":
        # Key by the setting and not by this GPU's dtype, so that a job which moves to another kind of GPU goes on.
        dtypes = ["auto", networks.dtype, torch.bfloat16, torch.float16, torch.float32]
    return [key | {"dtype": str(dtype)} for dtype in dtypes]


def load_or_fit_start(inputs: RunInputs, directory: RunDirectory, device: torch.device) -> GaussianStart:
    """Return the Gaussians of the training images, on `device`."""
    path = directory.stage_path("start", "pt")
    if not directory.has_file(path):
        train = inputs.encoded_splits.train
        images = train[: min(_MAX_IMAGES, _MAX_VALUES // math.prod(train.shape))]
        log.info("Fitting the Gaussian start to %d training examples", len(images))

        def fit() -> None:
            """Fit one Gaussian for each class that the teacher is told, and store them."""
            points, labels = images.read_points()[0], images.read()[1]
            by_class = (labels, len(inputs.splits.classes or ())) if inputs.teacher.is_conditional else ()
            atomic.write_tensors(path, GaussianStart.fit(points, *by_class).to_tensors())

        ranks.run_on_rank_zero(fit)
    return GaussianStart(**torch.load(path, device, weights_only=True))
