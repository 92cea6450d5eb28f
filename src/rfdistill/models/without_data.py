"""Reading a teacher that comes without data: from its config and the user's keys, with what checks there can be."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rfdistill.data.images import ImageSet, Splits
from rfdistill.data.labels.class_order import read_class_names
from rfdistill.data.space import makes_images
from rfdistill.errors import require
from rfdistill.flow import keys
from rfdistill.flow.fields import GuidedField
from rfdistill.models.formats.text_pipeline import PipelineAdapter
from rfdistill.models.network import Network
from rfdistill.models.teacher import LoadedModel, resolve_teacher
from rfdistill.settings.data import MIN_IMAGES, DataSettings
from rfdistill.settings.teacher import TeacherSettings

log = logging.getLogger(__name__)

_NOISES, _EARLY_TIME = 8, 0.05
_MOST_NOISE_KEPT = 0.3  # in the sample that is predicted from it. A wrong reading keeps all of it, or more
_BEYOND_RANGE, _MOST_BEYOND = 1.3, 0.05
_KEYS = "teacher.convention, teacher.time_scale, teacher.prediction and teacher.schedule"


def read_without_data(
    model: LoadedModel, settings: TeacherSettings, data: DataSettings, checked: bool = False
) -> tuple[Network, Splits]:
    """Return the teacher, and blank splits with the shape, the kind and the classes of its samples."""
    network = model.network
    require(network, f"data={data.name} draws the teacher's own samples, and there is none: add teacher.path.")
    assert network is not None
    shape, is_image = _find_shape(model, data)
    if isinstance(network.adapter, PipelineAdapter):
        return network, _build_blanks(shape, is_image, None)
    require(
        not network.conditioning and not network.adapter.library,
        "The teacher needs conditions, which data=none does not have: give them with data=folder, or data=prompts.",
    )
    if settings.null_class is None and not model.manifest:
        settings = replace(settings, null_class=network.adapter.usual_null_class)
    blanks = _build_blanks(shape, is_image, _list_classes(model, settings, data, shape))
    teacher = resolve_teacher(model, replace(settings, check=False), blanks, checked)
    if settings.check and not checked:
        _check_noisy_end(teacher, model.space_for(teacher).encode(blanks.train[:1].read()[0]).shape[1:])
        log.info("Checked without data: what it predicts, and which end is noise. Not checked: its time and classes.")
    return teacher, blanks


def _find_shape(model: LoadedModel, data: DataSettings) -> tuple[tuple[int, ...], bool]:
    """Return the shape of a sample, from the settings or else the model, and whether that is an image."""
    shape: Any = data.shape or (model.manifest or {}).get("shape")
    data = model.resolve_data_settings(replace(data, name="folder", root=None, count=None, shape=None))
    if not shape and data.channels and data.image_size:
        shape = data.channels, data.image_size[0], data.image_size[-1]
    require(shape, "The teacher does not say what shape its samples have: give it, as in data.shape=[3,32,32].")
    return tuple(shape), data.kind == "images" or (data.kind is None and len(shape) == 3 and shape[0] in (1, 3))


def _list_classes(
    model: LoadedModel, settings: TeacherSettings, data: DataSettings, shape: tuple[int, ...]
) -> list[str] | None:
    """Return the names of the teacher's classes: the user's, its manifest's, or a number for each of its labels."""
    assert model.network is not None
    if data.classes is not None:
        return read_class_names(data.classes)
    if "classes" in (manifest := model.manifest or {}):
        return manifest["classes"]
    adapter, point_shape = (
        model.network.adapter,
        model.space_for(model.network).encode(torch.zeros(1, *shape)).shape[1:],
    )
    count = adapter.count_labels(model.network.module, tuple(point_shape)) or 0
    count -= settings.extra_classes + isinstance(manifest.get("null_class", settings.null_class), int)
    return [str(label) for label in range(count)] if count > 1 else None


def _build_blanks(shape: tuple[int, ...], is_image: bool, classes: list[str] | None) -> Splits:
    """Return splits of a few examples that hold only zeros."""
    pixels = np.zeros((MIN_IMAGES, *shape), np.uint8 if is_image else np.float32)
    blanks = ImageSet.from_arrays(pixels, np.zeros(MIN_IMAGES, int) if classes else None)
    return Splits(blanks, blanks, blanks, classes, rule="")


@torch.no_grad()
def _check_noisy_end(teacher: Network, shape: tuple[int, ...]) -> None:
    """Raise `UserError` unless the sample that is predicted from almost pure noise has almost none of that noise."""
    noise = keys.draw_noise(("without data",), range(_NOISES), shape).to(teacher.device)
    t = noise.new_full((_NOISES,), _EARLY_TIME)
    x = (1 - _EARLY_TIME) * noise
    predicted = x + (1 - _EARLY_TIME) * GuidedField(teacher, 1.0)(x, t, teacher.make_stand_in(x))
    centred = noise - noise.mean(0)
    kept = float((predicted * centred).sum() / centred.square().sum())
    require(
        abs(kept) < _MOST_NOISE_KEPT,
        f"The teacher is not read rightly: the sample that it predicts from pure noise keeps {kept:.0%} of that noise. "
        f"Set {_KEYS} as it was trained, or give a little of its data, on which they are measured.",
    )


def check_pixel_range(model: LoadedModel, teacher: Network, samples: Tensor, is_stated: bool) -> None:
    """Raise `UserError` if a pixel model's `samples` leave its range, or fill only half of one that was assumed."""
    if model.vae or not makes_images(pixels := teacher.convention.pixels):
        return
    images = pixels.decode(samples)
    is_beyond = (images.abs() > _BEYOND_RANGE).float().mean() > _MOST_BEYOND
    require(
        not is_beyond and (is_stated or model.manifest or model.scheduler or images.min() < -0.5),
        f"The teacher's samples go from {samples.min():.2g} to {samples.max():.2g}, and its pixels were read as "
        f"{pixels}: set teacher.pixels. If that is right, check {_KEYS}.",
    )
