"""The network that a run starts from: the user's, read as its owner meant it, or an untrained one of ours."""

import logging
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from rfdistill.data.images import Splits
from rfdistill.data.sources import DataSource
from rfdistill.data.space import PixelRange, RawValues, Space
from rfdistill.errors import UserError, require
from rfdistill.models import unet
from rfdistill.models.channel_order import resolve_channel_order
from rfdistill.models.conditioning import Conditioning
from rfdistill.models.convention import Convention, default_timing, format_override, parse_convention_fields
from rfdistill.models.detect import fit
from rfdistill.models.detect.convention import ConventionSearch
from rfdistill.models.detect.risk_meter import RiskMeter, make_space
from rfdistill.models.detect.teacher import OtherWeights, check_labels, log_call, measure_teacher
from rfdistill.models.fingerprint import check_fingerprint, take_fingerprint
from rfdistill.models.formats import folders, hub, pipelines
from rfdistill.models.formats.autoencoder import Autoencoder
from rfdistill.models.formats.demonstrations import read_demonstrations
from rfdistill.models.formats.own import build_own_network, build_target_network
from rfdistill.models.formats.policy import PolicyAdapter
from rfdistill.models.network import Network
from rfdistill.models.schedule import (
    BETAS,
    DDPM_SCHEDULES,
    EDM,
    FLOW,
    describe_betas,
    find_betas,
    read_clipping,
    read_scheduler,
)
from rfdistill.runtime import ranks
from rfdistill.settings.data import DataSettings
from rfdistill.settings.experiment import ExperimentSettings
from rfdistill.settings.teacher import TeacherSettings
from rfdistill.storage.formats import read_json

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class LoadedModel:
    """A user's model as read from disk, before it has been checked against the data. Empty if there is none.

    `manifest` is what we recorded beside it, if we wrote it. `scheduler` is the config of its pipeline's scheduler,
    and `shift` that scheduler's. `revision` is its commit, if it came from the Hugging Face Hub. `others` has the
    plain weights beside an EMA that was taken by default.
    """

    network: Network | None = None
    manifest: dict[str, Any] | None = None
    vae: Autoencoder | None = None
    shift: float | None = None
    scheduler: dict[str, Any] = field(default_factory=dict)
    revision: str | None = None
    others: OtherWeights = field(default_factory=dict)

    @classmethod
    def load(cls, path: Path | None, settings: TeacherSettings, device: torch.device) -> "LoadedModel":
        """Load the network at `path` and its autoencoder onto `device`. Without a path, load only `settings.vae`."""
        if path is None:
            return cls(vae=Autoencoder.load(settings.vae, device) if settings.vae else None)
        path, revision = hub.resolve_path(path, "teacher.path", partial(_check_configs, settings))
        network, recorded = folders.load_network(path, settings.source), folders.read_manifest(path)
        vae = settings.vae or pipelines.find_vae_folder(path) or (path / "vae" if (path / "vae").is_dir() else None)
        require(
            vae or recorded.get("latent_scale") is None,
            f"{path} is a model of latents: give its autoencoder in teacher.vae.",
        )
        autoencoder = Autoencoder.load(str(vae), device) if vae else None
        shift = None if network.adapter.library else pipelines.read_scheduler_shift(path)
        scheduler = network.adapter.scheduler_config or pipelines.read_scheduler_config(path)
        others = {} if recorded else folders.find_weights_beside_ema(path, settings.source, network)
        return cls(network.to_device(device), recorded, autoencoder, shift, scheduler, revision, others)

    @property
    def data_source(self) -> DataSource | None:
        """The reader of its data, if the model itself says how that is cut and encoded."""
        if self.network and isinstance(self.network.adapter, PolicyAdapter):
            return partial(read_demonstrations, self.network.adapter, self.network.device)
        return None

    def space_for(self, network: Network) -> Space:
        """Return the pixel range, or the scaled autoencoder, in which `network`'s flow runs."""
        return make_space(network.convention, self.vae)

    def resolve_data_settings(self, data: DataSettings) -> DataSettings:
        """Return `data` with the channels and image size that the model was built for, where those are unset."""
        if self.manifest and self.manifest.get("pixels") == RawValues().to_record():
            return replace(data, kind=data.kind or "values") if data.name == "folder" else data
        channels, size = self.network.adapter.expected_input() if self.network else (None, None)
        if data.kind == "values":
            return data
        if self.vae:
            channels, size = self.vae.image_shape_for(size)
        if "shape" in (self.manifest or {}):
            channels, *size = (self.manifest or {})["shape"]
        require(
            channels in (None, 1, 3),
            f"The teacher takes {channels} channels, so it is no model of pixels: give its autoencoder in teacher.vae, "
            "or set data.kind=values.",
        )
        if data.name != "folder":
            return data
        return replace(data, image_size=data.image_size or size, channels=data.channels or channels)


def _check_configs(settings: TeacherSettings, folder: Path) -> None:
    """Raise `UserError` if `folder` has the configs of a pipeline without a network that is known by its class."""
    if not (settings.network or folders.read_manifest(folder)):
        pipelines.find_network_folder(folder, settings.weights)


@dataclass(frozen=True)
class StoredTeacher:
    """What an earlier start of a run found of its teacher: the stored teacher's `manifest`, and its `digest`."""

    manifest: dict[str, Any]
    digest: str


def resolve_teacher(
    model: LoadedModel, settings: TeacherSettings, splits: Splits, checked: bool, stored: StoredTeacher | None = None
) -> Network:
    """Return the user's network with its call and convention: measure what is unset, and test what is set.

    Nothing is measured if the network was `checked` by the run that wrote it, or is the one that an earlier start of
    this run has `stored`. Its output must then be what it was.
    """
    assert model.network is not None
    conditioning = _resolve_conditioning(model.network.conditioning, settings, splits, checked)
    model = replace(model, network=(loaded := model.network.with_conditioning(conditioning)))
    recorded = parse_convention_fields(model.manifest or {})
    stated = {} if checked else _parse_settings(settings) | _describe_values(model, settings, splits)
    if not checked:  # a new run begins where the schedule does
        recorded.pop("starts_at_zero", None)
    shape = _point_shape(model, splits, Convention(**recorded | stated))
    if stored:
        begun = parse_convention_fields(stored.manifest)
        # A measured curve has its own length, near the stated one.
        length = {key: begun[key] for key in ("timesteps", "time_scale") if "betas" in begun}
        convention = Convention(**begun | stated | length)
        network = loaded.with_recorded_call(stored.manifest).with_convention(convention)
        if network.digest == stored.digest and loaded.adapter.allows_call(stored.manifest):
            check_fingerprint(network, shape, stored.manifest.get("fingerprint"))
            log.info("Reading the teacher as when this run began.")
            return network

    known = Convention(**recorded | stated)
    loaded = resolve_channel_order(loaded, splits.train, known, model.vae, settings.check and not checked)
    model = replace(model, network=loaded)
    if settings.check and not checked:
        measure = partial(_measure, model, settings, splits, shape, recorded, stated)
        call, convention = ranks.run_on_rank_zero(measure)
        network = loaded.with_recorded_call(call)
    else:
        source, written = ("", {}) if checked else _read_written_fields(model, settings, recorded, stated)
        _log_written(source, written | stated)
        network, convention = _assume(model, settings, splits, shape, recorded | written | stated, checked)
    network = network.with_convention(_complete_convention(convention, model, settings))
    if checked:
        check_fingerprint(network, shape, (model.manifest or {}).get("fingerprint"))
    network.fingerprint = take_fingerprint(network, shape)
    return network


def _measure(
    model: LoadedModel,
    settings: TeacherSettings,
    splits: Splits,
    shape: tuple[int, ...],
    recorded: dict[str, Any],
    stated: dict[str, Any],
) -> tuple[dict[str, Any], Convention]:
    """Return the manifest fields of the network's call, and its convention: as written if that fits, else measured."""
    assert model.network is not None
    meter = RiskMeter(model.network, splits.train[: fit.DETECTION_IMAGES], model.vae)

    def search(known: dict[str, Any], trusted: dict[str, Any]) -> tuple[dict[str, Any], Convention]:
        searcher = ConventionSearch(meter, splits.train, known, trusted)
        return measure_teacher(searcher, splits, shape, settings.extra_classes, model.others)

    source, written = _read_written_fields(model, settings, recorded, stated)
    if not written:
        return search(recorded | stated, recorded)
    _log_written(source, known := recorded | written | stated)
    if "prediction" in written:  # a scheduler says all but the range, so a glance may spare the search
        whole = _complete_scheduled_fields(model, known)
        with suppress(UserError):  # the call may have to be measured first
            bound = model.network.bind_input(shape, len(splits.classes or ()))
            trusted = whole if fit.is_plainly_right(meter.with_network(bound), Convention(**whole)) else {}
            known, recorded = trusted or known, trusted
    try:
        return search(known, recorded)
    except fit.MisfitError:
        if _names_file(settings) or not source:
            raise
    log.info("The teacher does not fit %s, so its convention is measured.", source)
    call, convention = search(stated, {})
    clipping = read_clipping(model.scheduler) if convention.diffusion and "clip" not in stated else {}
    return call, replace(convention, **clipping)


def _assume(
    model: LoadedModel,
    settings: TeacherSettings,
    splits: Splits,
    shape: tuple[int, ...],
    known: dict[str, Any],
    checked: bool,
) -> tuple[Network, Convention]:
    """Return the network with the call that its arguments' names suggest, and the usual convention with the `known`."""
    assert model.network is not None
    classes = len(splits.classes or ())
    network = model.network.bind_input(shape, classes)
    check_labels(network, shape, classes, known.get("null_class"), settings.extra_classes, is_measuring=False)
    convention = Convention(**default_timing(known, network.usual_time_scale) | known)
    if not (model.manifest or settings.call):
        log_call(network, splits)
    assumed = [key for key in ("name", "time_scale", "prediction", "pixels") if key not in known]
    if assumed and not checked:
        log.info(
            "Assuming, unchecked: %s.", " ".join(format_override(key, getattr(convention, key)) for key in assumed)
        )
    return network, convention


def _resolve_conditioning(
    recorded: Conditioning | None, settings: TeacherSettings, splits: Splits, checked: bool = False
) -> Conditioning | None:
    """Return the conditions that the data gives the teacher, with the settings' null one or the `recorded`."""
    if not splits.train.conditions:
        require(
            not recorded,
            f"The teacher needs {', '.join(recorded.shapes if recorded else ())}: give it in data.conditions.",
        )
        require(not settings.null_condition, "teacher.null_condition has no effect without data.conditions: unset it.")
        return None
    require(
        settings.null_class is None,
        "teacher.null_class has no effect with data.conditions: set teacher.null_condition.",
    )
    example = splits.train[:1].read_conditions()
    if settings.null_condition and not checked:
        return Conditioning(example).with_null(settings.null_condition)
    if recorded:
        recorded.check(example.tensors, "data.conditions")
    return replace(recorded, example=example) if recorded else Conditioning(example)


def _describe_values(model: LoadedModel, settings: TeacherSettings, splits: Splits) -> dict[str, Any]:
    """Return the fields of a convention that follow if the samples are no images, or else none."""
    if splits.train.holds_images:
        return {}
    require(settings.pixels is None, "teacher.pixels has no effect on samples that are no images: unset it.")
    require(model.vae is None, "The teacher has an autoencoder of images, and the samples are none: give the images.")
    return {"pixels": RawValues()}


def _names_file(settings: TeacherSettings) -> bool:
    """Say whether `teacher.schedule` is the path of a scheduler's config."""
    return settings.schedule not in (None, FLOW, EDM, *DDPM_SCHEDULES)


def _parse_settings(settings: TeacherSettings) -> dict[str, Any]:
    """Return the fields of a convention that the user has set. A scheduler's file is none."""
    stated = parse_convention_fields(asdict(settings))
    if _names_file(settings):
        del stated["schedule"]
    elif "schedule" in stated:
        stated["betas"] = None
    return stated | ({"clip_quantile": None} if "clip" in stated else {})


def _read_written_fields(
    model: LoadedModel, settings: TeacherSettings, recorded: dict[str, Any], stated: dict[str, Any]
) -> tuple[str, dict[str, Any]]:
    """Return where a diffusion model's noise levels are written, and the fields of a convention that follow, if any."""
    assert model.network is not None
    if _names_file(settings):
        require(
            Path(str(settings.schedule)).is_file(),
            f"teacher.schedule={settings.schedule} is not known: use {', '.join((FLOW, *DDPM_SCHEDULES, EDM))} "
            "or a scheduler's config file, or unset it to have the noise levels measured.",
        )
        source, written = (
            "teacher.schedule",
            {"schedule": FLOW} | read_scheduler(read_json(Path(str(settings.schedule)))),
        )
    elif recorded or stated.get("schedule") == FLOW or stated.get("prediction", "").endswith("velocity"):
        return "", {}
    elif "schedule" in stated:  # other noise levels leave the owner's clipping as it is
        return "", read_clipping(model.scheduler)
    elif written := read_scheduler(model.scheduler):
        source = "its scheduler"
    elif betas := find_betas(model.network.adapter.list_stored_tensors(model.network.module)):
        source, written = "the betas in its checkpoint", describe_betas(betas)
    else:
        return "", {}
    require(
        "betas" not in written or stated.get("timesteps") in (None, written["timesteps"]),
        f"The teacher has {written.get('timesteps')} timesteps, by {source}: unset teacher.timesteps.",
    )
    return source, written


def _complete_scheduled_fields(model: LoadedModel, known: dict[str, Any]) -> dict[str, Any]:
    """Return the whole convention of a diffusion pipeline: what is `known`, and diffusers' own time and range."""
    space = {"latent_scale": model.vae.scale} if model.vae else {}
    return default_timing(known, 1000.0) | space | {"pixels": PixelRange()} | known


def _log_written(source: str, fields: dict[str, Any]) -> None:
    """Print what a scheduler or a checkpoint, the `source`, says of a diffusion model."""
    if source and fields.get("schedule") != FLOW:
        keys = [key for key in ("schedule", "timesteps", "prediction", "clip") if fields.get(key) not in (None, BETAS)]
        log.info("It is a diffusion model, by %s: %s.", source, " ".join(format_override(k, fields[k]) for k in keys))


def build_untrained_teacher(model: LoadedModel, settings: ExperimentSettings, splits: Splits) -> Network:
    """Build the network that training starts from, for the shape and the classes or conditions of `splits`."""
    teacher_settings = settings.teacher
    convention = Convention.from_record(asdict(teacher_settings))
    convention = replace(convention, **_describe_values(model, teacher_settings, splits))
    convention, label_count = _complete_convention(convention, model, teacher_settings), None
    if conditioning := _resolve_conditioning(None, teacher_settings, splits):
        require(teacher_settings.conditional, "teacher.conditional=false contradicts data.conditions: leave one out.")
        require(
            not conditioning.null_is_none,
            "Our network cannot run without its conditions: set teacher.null_condition=zeros.",
        )
    elif splits.classes and teacher_settings.conditional:
        label_count = len(splits.classes) + teacher_settings.extra_classes + bool(teacher_settings.label_dropout)
    require(
        label_count or not ((teacher_settings.label_dropout and not conditioning) or teacher_settings.extra_classes),
        "teacher.label_dropout and teacher.extra_classes need labels, and this teacher gets none: unset them.",
    )
    if label_count and teacher_settings.label_dropout:
        null = label_count - 1 if teacher_settings.null_class is None else teacher_settings.null_class
        require(
            null in range(label_count),
            f"teacher.null_class={null} is out of range: use 0 to {label_count - 1}, or unset it.",
        )
        convention = replace(convention, null_class=null)
    require(
        teacher_settings.label_dropout or teacher_settings.null_class is None,
        "teacher.null_class would never be trained: add teacher.label_dropout=0.1.",
    )
    shape = _point_shape(model, splits, convention)
    key = settings.seed, "teacher"
    if "_target_" in settings.network:
        convention = replace(convention, time_scale=teacher_settings.time_scale or 1.0)
        network = build_target_network(settings.network, convention, key).with_conditioning(conditioning)
        log_call(network := network.bind_input(shape, label_count or 0), splits)
        unet.check_runs(network, shape)
    elif splits.train.holds_images and not conditioning:
        network = unet.build_unet_for_images(settings.network, shape, label_count, convention, key)
    else:
        network = build_own_network(settings.network, shape, splits.train, label_count, convention, key)
        unet.check_runs(network := network.with_conditioning(conditioning), shape)
    if teacher_settings.zero_init:
        unet.zero_last_layers(network)
    return network


def _complete_convention(convention: Convention, model: LoadedModel, settings: TeacherSettings) -> Convention:
    """Fill in the autoencoder's latent scale, and refuse settings that have no effect on this convention."""
    is_diffusion = convention.diffusion is not None
    require(
        not is_diffusion or model.network, "Only a loaded teacher can be a diffusion model: unset teacher.schedule."
    )
    require(
        not convention.prediction.endswith("velocity") if is_diffusion else convention.prediction != "v",
        f"teacher.prediction={convention.prediction} does not go with teacher.schedule={convention.schedule}: a flow "
        "predicts velocity, data or noise, and a diffusion model noise, data or v.",
    )
    require(
        settings.timesteps is None or convention.schedule not in (FLOW, EDM),
        f"teacher.timesteps has no effect with teacher.schedule={convention.schedule}: unset it.",
    )
    require(model.vae or settings.latent_scale is None, "teacher.latent_scale needs an autoencoder: add teacher.vae.")
    require(
        settings.min_gap is None or convention.prediction in ("data", "noise"),
        "teacher.min_gap has no effect on a network that predicts a velocity: unset it.",
    )
    return replace(convention, latent_scale=convention.latent_scale or model.vae.scale) if model.vae else convention


def _point_shape(model: LoadedModel, splits: Splits, convention: Convention) -> tuple[int, ...]:
    """Return the shape of one image as the network sees it: in pixels, or as latents."""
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
