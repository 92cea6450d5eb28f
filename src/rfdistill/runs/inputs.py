"""Loading and checking all that a run reads, so that bad input stops it before anything is trained."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from rfdistill.compat import v4_run
from rfdistill.data.images import Splits
from rfdistill.data.sources import DataSource, load_splits
from rfdistill.data.space import PixelRange, Space
from rfdistill.errors import require
from rfdistill.evaluation import extractors
from rfdistill.evaluation.classifier import load_or_train_classifier
from rfdistill.evaluation.energy import build_energy_features
from rfdistill.evaluation.evaluator import Evaluator
from rfdistill.evaluation.extractors import FeatureExtractor
from rfdistill.evaluation.feature_maps import with_default_side
from rfdistill.evaluation.noisy import noisy_name, with_noise
from rfdistill.evaluation.user_metric import Metric
from rfdistill.evaluation.value_judges import build_value_extractor, load_user_extractor
from rfdistill.flow.sampling import Sampling
from rfdistill.models.call import mark_conditions
from rfdistill.models.formats import folders
from rfdistill.models.formats.autoencoder import Autoencoder
from rfdistill.models.formats.latents import adopt_latents, load_latents
from rfdistill.models.network import Network
from rfdistill.models.prompted import PipelineRequest, load_pipeline
from rfdistill.models.teacher import LoadedModel, StoredTeacher, build_untrained_teacher, resolve_teacher
from rfdistill.models.without_data import read_without_data
from rfdistill.results.rows import SLICED, VALUES
from rfdistill.runs.directory import SPLITS, predates_stored_splits, read_identity
from rfdistill.runs.drawn_data import draw_splits
from rfdistill.runs.reference_set import reference_warning
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import PrecisionConfig, choose_dtype, log_device
from rfdistill.runtime.imports import import_object
from rfdistill.settings.data import DataSettings
from rfdistill.settings.experiment import AUTO_STEPS, EvalSettings, ExperimentSettings, names_code
from rfdistill.settings.teacher import TeacherSettings
from rfdistill.storage.cache import Cache
from rfdistill.storage.formats import weights_digest

log = logging.getLogger(__name__)

DEFAULT_PRETRAINED_FEATURES = "timm/resnet18.a1_in1k"
JUDGE_WEIGHTS = "eval.features (weights)"  # the key of a run's identity that names its pretrained judges


@dataclass(frozen=True)
class RunInputs:
    """Everything that a run reads, loaded and checked: the data, the teacher, the samplers and the feature extractors.

    `teacher` is the user's model if `is_teacher_loaded`, else the network that training will start from. Every method
    is scored under each of `samplings` and `features`; the first of each make the headline setting.

    `matched` has the digests of the features that `improve` trains on, by name, where they have any. `added_judge` is
    the one of `features`, if any, that no setting names, and that is there to be independent of those.
    """

    splits: Splits
    teacher: Network
    is_teacher_loaded: bool
    space: Space
    flips: bool
    samplings: list[Sampling]
    features: list[str]
    pretrained: dict[str, FeatureExtractor]
    cache: Cache
    dtype: torch.dtype
    revision: str | None = None  # of a teacher from the Hugging Face Hub
    scheduler: dict[str, Any] = field(default_factory=dict)  # its config, if the teacher came in a diffusers pipeline
    metric: Metric | None = None
    matched: dict[str, str | None] = field(default_factory=dict)
    added_judge: str | None = None
    unseen: Collection[str] = ()  # judges that only score the result
    largest_batch: int = 32  # of a stage of `improve`
    accumulate: int | None = None  # what a command has found to fit the device, in place of `trainer.accumulate`
    recompute: bool = False  # whether that also takes repeating each network call in the backward pass

    @property
    def choosing_features(self) -> list[str]:
        """The `features` that may take part in a choice: all but the `unseen`."""
        return [name for name in self.features if name not in self.unseen]

    @property
    def vae(self) -> Autoencoder | None:
        """The autoencoder of a latent teacher, or None if the teacher works on pixels."""
        return self.space if isinstance(self.space, Autoencoder) else None

    @property
    def point_shape(self) -> tuple[int, ...]:
        """The shape of one image as the network sees it, found without encoding the whole data set."""
        return tuple(self.space.encode(self.splits.train[:1].read()[0]).shape[1:])

    @cached_property
    def encoded_splits(self) -> Splits:
        """The splits as the network sees them: in its pixel range, or encoded to latents and cached."""
        vae, train = self.vae, self.splits.train
        if vae is None:
            return self.splits.map(self.space.as_points)
        if self.splits.drawn:
            return self.splits.map(
                lambda drawn: vae.as_points(replace(drawn, pixels=np.asarray(drawn.latents), latents=None))
            )
        if train.latents is not None:
            return self.splits.map(adopt_latents(vae, train))
        return self.splits.map(lambda images: load_latents(vae, images, self.flips and images is train, self.cache))


def _default_feature_names(splits: Splits, is_improve: bool, begun_with: Collection[str]) -> list[str]:
    """Return the default feature extractors, the preferred one first. The classifier needs labelled data.

    `improve` takes two. It judges tens of thousands of images, so small ones are not enlarged to a network's full side,
    unless the run has `begun_with` that.
    """
    if not splits.train.holds_images:
        return [VALUES, SLICED]
    pretrained = [DEFAULT_PRETRAINED_FEATURES, "dinov2"]
    if is_improve:
        pretrained = [
            name if name in begun_with else with_default_side(name, splits.train.shape) for name in pretrained
        ]
    names = ["classifier", *pretrained] if splits.classes else pretrained
    return names[: 2 if is_improve else 1]


def load_inputs(
    settings: ExperimentSettings,
    device: torch.device,
    model: LoadedModel | None = None,
    checked: bool = False,
    data_source: DataSource | None = None,
    out: Path | None = None,
) -> RunInputs:
    """Load a run's data, teacher and feature extractors, and check that they fit the settings and each other.

    `model` takes the place of `teacher.path`. `checked` says that the teacher has passed its checks against the data
    already, as a finished run's has. If an earlier start has stored this teacher in the run directory `out`, it is
    not measured again, and the run keeps its judges.
    """
    dtype = choose_dtype(settings.trainer.precision, device)
    log_device(device, dtype)
    teacher_settings = replace(
        settings.teacher, call=mark_conditions(settings.teacher.call, settings.data.conditions or ())
    )
    cache = Cache(Path(settings.cache).expanduser())
    model = model or _load_model(settings, teacher_settings, cache, device)
    samplings = _build_samplings(settings.eval, model)
    identity = ranks.run_on_rank_zero(lambda: read_identity(out)) if out else {}
    if settings.data.is_drawn:
        teacher, splits = read_without_data(model, teacher_settings, settings.data, checked)
    else:
        splits = load_run_splits(
            model.resolve_data_settings(settings.data), cache, out, data_source or model.data_source
        )
        teacher = _read_teacher(model, replace(settings, teacher=teacher_settings), splits, checked, out, identity)
    _check_guidance(teacher, settings, samplings[0].guidance)
    space = model.space_for(teacher)
    space = space.with_dtype(dtype) if isinstance(space, Autoencoder) else space
    features = resolve_feature_names(settings, splits, identity.get(JUDGE_WEIGHTS, ()))
    if settings.data.is_drawn:
        drawing = teacher.to_device(device).with_precision(PrecisionConfig(dtype))
        splits = draw_splits(model, drawing, space, splits, settings, samplings[0].guidance, identity)
    if warning := reference_warning(splits, settings.eval):
        log.warning("%s", warning)
    require(
        model.vae or not settings.data.latents, "data.latents has no effect without an autoencoder: add teacher.vae."
    )
    options = extractors.ExtractorOptions(settings.eval.inception_weights, device, PrecisionConfig(dtype))
    keeps_old_scores = out is not None and predates_stored_splits(out)
    pretrained = load_extractors(features, splits, options, keeps_old_scores)
    return RunInputs(
        splits=splits,
        teacher=teacher.to_device(device),
        is_teacher_loaded=model.network is not None,
        space=space,
        flips=settings.data.flips,
        samplings=samplings,
        features=features,
        pretrained=pretrained,
        cache=cache,
        dtype=dtype,
        revision=model.revision,
        scheduler=model.scheduler,
        unseen=(settings.improve and settings.improve.unseen) or (),
        metric=import_object(settings.eval.metric, "eval.metric") if settings.eval.metric else None,
    )


def _load_model(
    settings: ExperimentSettings, teacher: TeacherSettings, cache: Cache, device: torch.device
) -> LoadedModel:
    """Load what `teacher.path` names. For prompts, that is a pipeline, which is watched as it calls its denoiser."""
    path, evaluation = Path(teacher.path).expanduser() if teacher.path else None, settings.eval
    if settings.data.name != "prompts" or path is None:
        return LoadedModel.load(path, teacher, device)
    options = (teacher.options or {}) | ({} if evaluation.guidance == 1 else {"guidance_scale": evaluation.guidance})
    few_steps = AUTO_STEPS if evaluation.is_nfe_auto else evaluation.nfe
    return load_pipeline(
        path, PipelineRequest(options, teacher.nfe, few_steps, evaluation.shift, teacher.check), cache, device
    )


def _read_teacher(
    model: LoadedModel,
    settings: ExperimentSettings,
    splits: Splits,
    checked: bool,
    out: Path | None,
    identity: dict[str, Any],
) -> Network:
    """Return the user's network as it fits the data, or else the untrained one that training starts from."""
    if model.network is None:
        return build_untrained_teacher(model, settings, splits)
    stored = (
        ranks.run_on_rank_zero(lambda: _find_stored_teacher(out, identity, splits)) if out and not checked else None
    )
    return resolve_teacher(model, settings.teacher, splits, checked, stored)


def _check_guidance(teacher: Network, settings: ExperimentSettings, guidance: float) -> None:
    """Raise `UserError` unless `teacher` can be sampled with this `guidance`, and as the settings say."""
    has_null = teacher.has_null_class
    if teacher.conditioning:
        require(
            has_null or (guidance == 1 and not settings.teacher.label_dropout),
            "Guidance needs what the teacher is given for no condition: set teacher.null_condition to zeros, none or a "
            "file with one row.",
        )
        require(not settings.eval.start, "The Gaussian start would ignore data.conditions: leave eval.start unset.")
    require(
        has_null or guidance == 1,
        "eval.guidance needs a teacher with a label that means no class: name it in teacher.null_class, or train one "
        "with teacher.label_dropout=0.1.",
    )
    require(
        has_null or not settings.teacher.label_dropout,
        "teacher.label_dropout needs a label for no class: set teacher.null_class.",
    )


def load_run_splits(settings: DataSettings, cache: Cache, out: Path | None, source: DataSource | None = None) -> Splits:
    """Read the data, and divide it as the run in `out` did, or anew if none has begun there."""
    if out and predates_stored_splits(out):
        return load_splits(settings, cache, partial(v4_run.read_examples, source))
    has_begun = out and ranks.run_on_rank_zero(lambda: read_identity(out))
    return load_splits(settings, cache, source, out / SPLITS if out and has_begun else None)


def _find_stored_teacher(out: Path, identity: dict[str, Any], splits: Splits) -> StoredTeacher | None:
    """Return what the run in `out`, with this `identity`, has stored of its teacher, if it has these same images."""
    if not (out / "teacher").is_dir() or identity.get("data (content)") != splits.to_record()["digest"]:
        return None
    return StoredTeacher(folders.read_manifest(out / "teacher"), identity.get("teacher.path (content)", ""))


def _build_samplings(settings: EvalSettings, model: LoadedModel) -> list[Sampling]:
    """Return a `Sampling` for each sampler and number of steps in `settings`, with the most steps first.

    Unless `eval.shift` is set, the shift is that of the model's scheduler.
    """
    shift = settings.shift or model.shift or 1.0
    if settings.shift is None and shift != 1:
        log.info("Sampling with eval.shift=%g, as the model's scheduler does.", shift)
    steps = [1] if settings.is_nfe_auto else sorted(set(settings.nfe), reverse=True)
    samplers = dict.fromkeys(settings.sampler or ["euler"])
    start = settings.start or 0.0
    network = model.network
    own = network and network.adapter.get_own_sampling(network)
    guidance = own.guidance if own else settings.guidance
    samplings = [Sampling(nfe, sampler, shift, guidance, start) for sampler in samplers for nfe in steps]
    require(
        not (network and network.adapter.library) or all(sampling.is_plain_euler for sampling in samplings),
        "This model's own library samples it, in Euler steps: leave eval.sampler and eval.start unset.",
    )
    return samplings


def resolve_feature_names(settings: ExperimentSettings, splits: Splits, begun_with: Collection[str] = ()) -> list[str]:
    """Return the checked names of the feature extractors to score with: those in the settings, or the defaults.

    `begun_with` names those of an earlier start of the same run.
    """
    are_images = splits.train.holds_images
    features = settings.eval.features or _default_feature_names(splits, bool(settings.improve), begun_with)
    unseen = (settings.improve and settings.improve.unseen) or []
    require(
        set(features) - set(unseen),
        "improve.unseen names every judge, and the search needs one: leave some out.",
    )
    features = [*features, *unseen]
    for name in (name for name in features if not names_code(name)):
        if name not in (VALUES, SLICED):
            extractors.check_extractor_name(name)
        require(
            are_images != (name in (VALUES, SLICED)),
            f"The features {name} cannot judge {'images' if are_images else 'samples that are no images'}: "
            "leave eval.features unset, or name a function of yours, as in file.py:features.",
        )
    require(
        splits.classes or "classifier" not in features,
        "The classifier features need labels, and the images have none: "
        f"give labels in class subfolders or data.labels, or eval.features=[{DEFAULT_PRETRAINED_FEATURES}].",
    )
    return list(dict.fromkeys(features))


def load_extractors(
    names: list[str], splits: Splits, options: extractors.ExtractorOptions, keeps_old_scores: bool = False
) -> dict[str, FeatureExtractor]:
    """Return the feature extractors `names`, but for the classifier, which has to be trained."""

    def load(name: str) -> FeatureExtractor:
        if name in (VALUES, SLICED):
            build = v4_run.build_value_extractor if keeps_old_scores else build_value_extractor
            return build(name, splits.train, options.device)
        if names_code(name):
            return load_user_extractor(name, splits.train, options.device)
        return extractors.load_pretrained_extractor(name, options)

    return {name: load(name) for name in names if name != "classifier"}


def build_evaluator(inputs: RunInputs, settings: EvalSettings, device: torch.device) -> Evaluator:
    """Build the evaluator for a run, which samples in the teacher's space (pixels or latents).

    It has each of the run's feature extractors with noise too, and those of the energy score if there are conditions.
    """
    needs_classifier = (
        inputs.teacher.is_conditional or bool(inputs.teacher.conditioning) or "classifier" in inputs.features
    )
    evaluator = build_pixel_evaluator(
        inputs.splits, inputs.pretrained, needs_classifier, settings, inputs.cache, device
    )
    noisy = {noisy_name(name): with_noise(extractor) for name, extractor in evaluator.extractors.items()}
    by_name, train = evaluator.extractors | noisy, inputs.encoded_splits.train
    energy = build_energy_features(train, inputs.space, device) if inputs.teacher.conditioning else None
    return replace(evaluator, shape=train.shape, space=inputs.space, extractors=by_name, energy_features=energy)


def build_pixel_evaluator(
    splits: Splits,
    pretrained: dict[str, FeatureExtractor],
    needs_classifier: bool,
    settings: EvalSettings,
    cache: Cache,
    device: torch.device,
) -> Evaluator:
    """Build an evaluator of images with pixels in [−1, 1], with the `pretrained` feature extractors.

    If `needs_classifier` and the data has labels, load or train the classifier too.
    """
    extractors_by_name, classifier = dict(pretrained), None
    if splits.classes and needs_classifier and splits.train.holds_images:
        classifier = load_or_train_classifier(
            splits.train, len(splits.classes), settings.classifier_steps, cache, device
        )
        extractors_by_name["classifier"] = FeatureExtractor(
            "classifier", weights_digest(classifier.state_dict()), classifier.features, device, is_small=True
        )
    return Evaluator(
        splits.train.shape, PixelRange(), extractors_by_name, classifier, cache, settings.batch_size, device
    )
