"""The network that a run starts from: the user's, read as its owner meant it, or an untrained one of ours."""

import logging
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from rfdistill.data.images import Splits
from rfdistill.data.space import Space
from rfdistill.errors import require
from rfdistill.models import unet
from rfdistill.models.convention import Convention, format_override, parse_convention_fields
from rfdistill.models.detect import labels
from rfdistill.models.detect.convention import DETECTION_IMAGES, detect_convention
from rfdistill.models.detect.risk_meter import RiskMeter, make_space
from rfdistill.models.formats import folders, pipelines
from rfdistill.models.formats.autoencoder import Autoencoder
from rfdistill.models.network import Network
from rfdistill.runtime import ranks
from rfdistill.settings.data import DataSettings
from rfdistill.settings.experiment import ExperimentSettings
from rfdistill.settings.teacher import TeacherSettings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class LoadedModel:
    """As it was found, before the data is known. `recorded` is its manifest, and `shift` its scheduler's."""

    network: Network | None = None
    manifest: dict[str, Any] | None = None
    vae: Autoencoder | None = None
    shift: float | None = None

    @classmethod
    def load(cls, path: Path | None, given: TeacherSettings, device: torch.device) -> "LoadedModel":
        if path is None:
            return cls(vae=Autoencoder.load(given.vae, device) if given.vae else None)
        network, recorded = folders.load_network(path, given.source), folders.read_manifest(path)
        vae = given.vae or pipelines.find_vae_folder(path) or (path / "vae" if (path / "vae").is_dir() else None)
        require(
            vae or recorded.get("latent_scale") is None,
            f"{path} is a model of latents: give its autoencoder in teacher.vae.",
        )
        autoencoder = Autoencoder.load(str(vae), device) if vae else None
        return cls(network.to_device(device), recorded, autoencoder, pipelines.read_scheduler_shift(path))

    def space_for(self, network: Network) -> Space:
        """Return the pixel range, or the scaled autoencoder, in which `network`'s flow runs."""
        return make_space(network.convention, self.vae)

    def resolve_data_settings(self, data: DataSettings) -> DataSettings:
        """With the channels and size that the model was made for, where the user's images can take any."""
        channels, size = self.network.adapter.expected_input() if self.network else (None, None)
        if self.vae:
            channels, size = self.vae.image_shape_for(size)
        if "shape" in (self.manifest or {}):
            channels, *size = (self.manifest or {})["shape"]
        require(
            channels in (None, 1, 3),
            f"The teacher takes {channels} channels, so it is no model of pixels: give its autoencoder in teacher.vae.",
        )
        if data.name != "folder":
            return data
        return replace(data, image_size=data.image_size or size, channels=data.channels or channels)


def resolve_teacher(model: LoadedModel, given: TeacherSettings, splits: Splits, checked: bool) -> Network:
    """Unless it is `checked` already, what the settings leave open is measured, and the rest is tested."""
    assert model.network is not None
    recorded = parse_convention_fields(model.manifest or {})
    known = recorded if checked else recorded | parse_convention_fields(asdict(given))
    shape, classes = _point_shape(model, splits, Convention(**known)), len(splits.classes or ())
    network = model.network.bind_input(shape, classes)
    if "call" in network.adapter.manifest_fields() and not (model.manifest or given.call):
        log.info("Calling it as teacher.call=[%s].", ",".join(network.adapter.manifest_fields()["call"]))
    capacity = None
    if network.is_conditional:
        capacity = network.adapter.count_labels(network.module, shape)
        labels.check_label_count(
            classes, capacity, known.get("null_class"), given.extra_classes, given.check and not checked
        )
    require(
        network.is_conditional or "null_class" not in known,
        "teacher.null_class is set, and the teacher takes no labels: unset it.",
    )
    if given.check and not checked:
        trial = RiskMeter(network, splits.train[:DETECTION_IMAGES], model.vae)
        labelled = partial(labels.detect_labels, trial, splits, capacity, given.extra_classes)
        convention = ranks.run_on_rank_zero(partial(detect_convention, trial, splits.train, known, recorded, labelled))
    else:
        convention = Convention(**{"time_scale": network.usual_time_scale, **known})
        assumed = [key for key in ("name", "time_scale", "prediction", "pixels") if key not in known]
        if assumed and not checked:
            log.info(
                "Assuming, unchecked: %s.", " ".join(format_override(key, getattr(convention, key)) for key in assumed)
            )
    return network.with_convention(_completed(convention, model, given))


def build_untrained_teacher(model: LoadedModel, settings: ExperimentSettings, splits: Splits) -> Network:
    given = settings.teacher
    convention, count = _completed(Convention.from_record(asdict(given)), model, given), None
    if splits.classes and given.conditional:
        count = len(splits.classes) + given.extra_classes + bool(given.label_dropout)
    require(
        count or not (given.label_dropout or given.extra_classes),
        "teacher.label_dropout and teacher.extra_classes need labels, and this teacher gets none: unset them.",
    )
    if count and given.label_dropout:
        null = count - 1 if given.null_class is None else given.null_class
        require(null in range(count), f"teacher.null_class={null} is out of range: use 0 to {count - 1}, or unset it.")
        convention = replace(convention, null_class=null)
    require(
        given.label_dropout or given.null_class is None,
        "teacher.null_class would never be trained: add teacher.label_dropout=0.1.",
    )
    shape = _point_shape(model, splits, convention)
    network = unet.build_unet_for_images(settings.network, shape, count, convention, (settings.seed, "teacher"))
    if given.zero_init:
        unet.zero_last_layers(network)
    return network


def _completed(convention: Convention, model: LoadedModel, given: TeacherSettings) -> Convention:
    require(model.vae or given.latent_scale is None, "teacher.latent_scale needs an autoencoder: add teacher.vae.")
    require(
        given.min_gap is None or convention.prediction in ("data", "noise"),
        "teacher.min_gap has no effect on a network that predicts a velocity: unset it.",
    )
    return replace(convention, latent_scale=convention.latent_scale or model.vae.scale) if model.vae else convention


def _point_shape(model: LoadedModel, splits: Splits, convention: Convention) -> tuple[int, ...]:
    channels = splits.train.shape[0]
    require(
        max(len(convention.pixels.mean), len(convention.pixels.std)) <= channels,
        "teacher.pixels has three channels, and the images are gray: give one mean and one std, or data.channels=3.",
    )
    require(
        model.vae is None or model.vae.image_shape_for(None)[0] == channels,
        f"The autoencoder does not take images of {channels} channels: use its own data, or data=folder.",
    )
    return tuple(make_space(convention, model.vae).encode(splits.train[:1].read()[0]).shape[1:])
