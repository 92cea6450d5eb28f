"""Loading and checking all that a run reads, so that bad input stops it before anything is trained."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import torch

from rfdistill.data.images import Splits
from rfdistill.data.sources import DataSource, load_splits
from rfdistill.data.space import PixelRange, Space
from rfdistill.errors import require
from rfdistill.evaluation import extractors
from rfdistill.evaluation.classifier import load_or_train_classifier
from rfdistill.evaluation.evaluator import Evaluator
from rfdistill.evaluation.extractors import FeatureExtractor
from rfdistill.flow.sampling import Sampling
from rfdistill.models.formats.autoencoder import Autoencoder
from rfdistill.models.network import Network
from rfdistill.models.teacher import LoadedModel, build_untrained_teacher, resolve_teacher
from rfdistill.runs.reference_set import reference_warning
from rfdistill.runtime.hardware import PrecisionConfig, choose_dtype, log_device
from rfdistill.settings.experiment import EvalSettings, ExperimentSettings
from rfdistill.storage.cache import Cache
from rfdistill.storage.formats import weights_digest

log = logging.getLogger(__name__)

PRETRAINED_DEFAULT = "timm/resnet18.a1_in1k"


@dataclass(frozen=True)
class RunInputs:
    """`teacher` is the user's model if `loaded`, else the network that training will start from.

    Every method is scored in each of `samplings` and `features`; the first of each make the headline.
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

    @property
    def vae(self) -> Autoencoder | None:
        return self.space if isinstance(self.space, Autoencoder) else None

    @cached_property
    def encoded_splits(self) -> Splits:
        """The images as the network sees them."""
        vae, train = self.vae, self.splits.train
        if vae is None:
            return self.splits.map(self.space.as_points)
        return self.splits.map(lambda images: vae.encode_to_cache(images, self.flips and images is train, self.cache))


def _default_features(splits: Splits) -> list[str]:
    return ["classifier", PRETRAINED_DEFAULT] if splits.classes else [PRETRAINED_DEFAULT, "dinov2"]


def load_inputs(
    settings: ExperimentSettings,
    device: torch.device,
    model: LoadedModel | None = None,
    checked: bool = False,
    data_source: DataSource | None = None,
) -> RunInputs:
    """`model` takes the place of `teacher.path`. A finished run's is `checked` already."""
    dtype = choose_dtype(settings.trainer.precision, device)
    log_device(device, dtype)
    given = settings.teacher
    model = model or LoadedModel.load(Path(given.path).expanduser() if given.path else None, given, device)
    samplings = _samplings(settings.eval, model.shift)

    cache = Cache(Path(settings.cache).expanduser())
    splits = load_splits(model.resolve_data_settings(settings.data), cache, data_source)
    if warning := reference_warning(splits, settings.eval):
        log.warning("%s", warning)
    loaded = model.network is not None
    teacher = (
        resolve_teacher(model, given, splits, checked) if loaded else build_untrained_teacher(model, settings, splits)
    )
    has_null = teacher.has_null_class
    require(
        has_null or samplings[0].guidance == 1,
        "eval.guidance needs a teacher with a label that means no class: name it in teacher.null_class, or train one "
        "with teacher.label_dropout=0.1.",
    )
    require(
        has_null or not given.label_dropout, "teacher.label_dropout needs a label for no class: set teacher.null_class."
    )

    features = resolve_feature_names(settings, splits)
    options = extractors.ExtractorOptions(settings.eval.inception_weights, device, PrecisionConfig(dtype))
    pretrained = {name: extractors.load_pretrained(name, options) for name in features if name != "classifier"}
    space, flips = model.space_for(teacher), settings.data.flips
    return RunInputs(
        splits, teacher.to_device(device), loaded, space, flips, samplings, features, pretrained, cache, dtype
    )


def _samplings(settings: EvalSettings, scheduler_shift: float | None) -> list[Sampling]:
    """The largest number of steps first."""
    shift = settings.shift or scheduler_shift or 1.0
    if settings.shift is None and shift != 1:
        log.info("Sampling with eval.shift=%g, as the model's scheduler does.", shift)
    steps = sorted(set(settings.nfe), reverse=True)
    samplers = dict.fromkeys(settings.sampler or ["euler"])
    return [Sampling(nfe, sampler, shift, settings.guidance) for sampler in samplers for nfe in steps]


def resolve_feature_names(settings: ExperimentSettings, splits: Splits) -> list[str]:
    features = settings.eval.features or _default_features(splits)[: 2 if settings.improve else 1]
    if settings.improve and settings.improve.features:
        features = [settings.improve.features, *features]
    for name in features:
        extractors.check_name(name)
    require(
        splits.classes or "classifier" not in features,
        "The classifier features need labels, and the images have none: "
        f"give labels in class subfolders or data.labels, or eval.features=[{PRETRAINED_DEFAULT}].",
    )
    return list(dict.fromkeys(features))


def build_evaluator(inputs: RunInputs, settings: EvalSettings, device: torch.device) -> Evaluator:
    classifying = inputs.teacher.is_conditional or "classifier" in inputs.features
    judge = build_pixel_evaluator(inputs.splits, inputs.pretrained, classifying, settings, inputs.cache, device)
    return replace(judge, shape=inputs.encoded_splits.train.shape, space=inputs.space)


def build_pixel_evaluator(
    splits: Splits,
    pretrained: dict[str, FeatureExtractor],
    classifying: bool,
    settings: EvalSettings,
    cache: Cache,
    device: torch.device,
) -> Evaluator:
    """Of pixels in [−1, 1]."""
    found, classifier = dict(pretrained), None
    if splits.classes and classifying:
        classifier = load_or_train_classifier(
            splits.train, len(splits.classes), settings.classifier_steps, cache, device
        )
        found["classifier"] = FeatureExtractor(
            "classifier", weights_digest(classifier.state_dict()), classifier.features, device
        )
    return Evaluator(splits.train.shape, PixelRange(), found, classifier, cache, settings.batch_size, device)
