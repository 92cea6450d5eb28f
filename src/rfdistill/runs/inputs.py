"""Loading and checking all that a run reads, so that bad input stops it before anything is trained."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from rfdistill.data.images import Splits
from rfdistill.data.sources import load_splits
from rfdistill.errors import require
from rfdistill.evaluation import extractors
from rfdistill.evaluation.classifier import cached_classifier
from rfdistill.evaluation.extractors import Extractor
from rfdistill.evaluation.judge import Judge
from rfdistill.models import checks, folders, unet
from rfdistill.models.convention import Convention
from rfdistill.models.network import Network
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import Speed, choose_dtype
from rfdistill.settings.experiment import EvalSettings, Experiment
from rfdistill.storage.cache import Cache
from rfdistill.storage.formats import weights_digest

log = logging.getLogger(__name__)

PRETRAINED_DEFAULT = "timm/resnet18.a1_in1k"


@dataclass(frozen=True)
class Inputs:
    """`teacher` is the user's model if `loaded`, else the network that training will start from."""

    splits: Splits
    teacher: Network
    loaded: bool
    features: list[str]
    pretrained: dict[str, Extractor]
    cache: Cache
    dtype: torch.dtype


def _default_features(splits: Splits) -> list[str]:
    """The first is the headline and what `improve` tunes on; the second is its independent witness."""
    return ["classifier", PRETRAINED_DEFAULT] if splits.classes else [PRETRAINED_DEFAULT, "dinov2"]


def load_inputs(settings: Experiment, device: torch.device, teacher: Network | None = None) -> Inputs:
    """`teacher` is a finished run's, which has passed its checks."""
    dtype = choose_dtype(settings.trainer.precision, device)
    for name in settings.eval.features or ():
        extractors.check_name(name)
    given, data = settings.teacher, settings.data
    checked = teacher is not None or not given.check
    if teacher is None and given.path is not None:
        teacher = folders.load(Path(given.path).expanduser(), given.convention, given.time_scale)
    if teacher is not None and data.name == "folder":
        channels, size = checks.expected_images(teacher)
        channels = data.channels or channels
        require(channels in (1, 3), f"The teacher takes {channels} channels: use a gray or RGB pixel model.")
        data = replace(data, image_size=data.image_size or size, channels=channels)

    cache = Cache(Path(settings.cache).expanduser())
    splits = load_splits(data, cache)
    for note in splits.notes:
        log.info("%s", note)
    loaded = teacher is not None
    if teacher is None:
        teacher = _untrained_teacher(settings, splits).placed(device)
    else:
        checks.check_shapes(teacher.placed(device), splits, given.extra_classes)
        if not checked:
            ranks.first(lambda: checks.check_convention(teacher, splits, device))

    features = _features(settings, splits)
    options = extractors.Options(settings.eval.inception_weights, device, Speed(dtype))
    pretrained = {name: extractors.load_pretrained(name, options) for name in features if name != "classifier"}
    return Inputs(splits, teacher, loaded, features, pretrained, cache, dtype)


def _features(settings: Experiment, splits: Splits) -> list[str]:
    features = settings.eval.features or _default_features(splits)[: 2 if settings.improve else 1]
    if settings.improve and settings.improve.features:
        extractors.check_name(settings.improve.features)
        features = [settings.improve.features, *features]
    require(
        splits.classes or "classifier" not in features,
        "The classifier features need labels, and the images have none: "
        f"use class subfolders, or eval.features=[{PRETRAINED_DEFAULT}].",
    )
    return list(dict.fromkeys(features))


def _untrained_teacher(settings: Experiment, splits: Splits) -> Network:
    given, shape = settings.teacher, splits.train.shape
    classes = len(splits.classes) + given.extra_classes if splits.classes and given.conditional else None
    convention = Convention(given.convention or Convention.name, given.time_scale or Convention.time_scale)
    return unet.for_images(settings.network, shape, classes, convention, (settings.seed, "teacher"))


def judge_for(inputs: Inputs, settings: EvalSettings, device: torch.device) -> Judge:
    splits, found, classifier = inputs.splits, dict(inputs.pretrained), None
    if splits.classes and (inputs.teacher.conditional or "classifier" in inputs.features):
        steps = settings.classifier_steps
        classifier = cached_classifier(splits.train, len(splits.classes), steps, inputs.cache, device)
        digest = weights_digest(classifier.state_dict())
        found["classifier"] = Extractor("classifier", digest, classifier.features, device)
    return Judge(splits.train.shape, found, classifier, inputs.cache, settings.batch_size, device)
