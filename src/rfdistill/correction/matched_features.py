"""Choosing the features that matching trains on, and keeping the judges apart from them."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from rfdistill.errors import UserError, require
from rfdistill.evaluation import extractors
from rfdistill.evaluation.feature_maps import load_feature_maps, with_default_side
from rfdistill.runs.directory import read_identity
from rfdistill.runs.inputs import DEFAULT_PRETRAINED_FEATURES, RunInputs
from rfdistill.runs.protocol import MATCHED_FEATURES
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import PrecisionConfig
from rfdistill.settings.experiment import names_code
from rfdistill.settings.improve import TEACHER_FEATURES, ImproveSettings

log = logging.getLogger(__name__)

_RESNET50 = "timm/resnet50.a1_in1k"
# By channels. Alone, a network of colour photographs lets grey pictures drift in what it does not see.
_DEFAULT_FEATURES = {1: [_RESNET50, TEACHER_FEATURES], 3: [_RESNET50]}
_MIN_PICTURE_SIDE = 16  # a smaller image holds nothing that a network of photographs knows
_TRANSFORMER_WORDS = ("dino", "vit", "deit", "beit", "eva", "swin", "former", "xcit", "cait", "coat")


def describe_kind(name: str) -> tuple[str, str]:
    """Return the architecture and the training of a feature network, as far as its name tells them."""
    architecture = "transformer" if any(word in name for word in _TRANSFORMER_WORDS) else "convolutional"
    return architecture, "self-supervised" if "dino" in name else "labels"


def find_independent_judges(judges: Sequence[str], trained_on: Sequence[str]) -> list[str]:
    """Return the `judges` that differ from every pretrained network in `trained_on` in architecture and in training."""
    seen = {trait for name in trained_on if name != TEACHER_FEATURES for trait in describe_kind(name)}
    return [judge for judge in judges if not (seen and names_code(judge)) and seen.isdisjoint(describe_kind(judge))]


def add_matched_features(settings: ImproveSettings, inputs: RunInputs, out: Path) -> RunInputs:
    """Return `inputs` with the features for matching, and with a judge that is independent of them if it has none.

    Unless the user or an earlier start of the run in `out` has chosen, pictures get pretrained features. The teacher's
    own take their place for other samples, and if their weights cannot be had.
    """
    add = cache(lambda *names: _add_features(names, settings, inputs))

    def choose() -> list[str]:
        if chosen := settings.matched_features or list(read_identity(out).get(MATCHED_FEATURES, ())):
            return chosen
        channels, *sides = inputs.splits.train.shape
        if not inputs.splits.train.holds_images or channels not in _DEFAULT_FEATURES or min(sides) < _MIN_PICTURE_SIDE:
            return [TEACHER_FEATURES]
        try:
            add(*_DEFAULT_FEATURES[channels])
        except UserError as error:
            log.warning("Matching takes the teacher's own features, which gain little on photographs. %s", error)
            return [TEACHER_FEATURES]
        return _DEFAULT_FEATURES[channels]

    result = add(*ranks.run_on_rank_zero(choose))
    log.info("Matching trains on the features %s.", ", ".join(result.matched))
    if result.added_judge:
        log.info("%s joins the judges, since the verdict needs one that is unlike those.", result.added_judge)
    return result


def _add_features(names: Sequence[str], settings: ImproveSettings, inputs: RunInputs) -> RunInputs:
    """Load the features `names`, and any judge that they call for. Raise `UserError` if a judge is among them."""
    shape, device, precision = inputs.splits.train.shape, inputs.teacher.device, PrecisionConfig(inputs.dtype)
    judges = [name for name in inputs.features if name != settings.steering_features]
    pretrained = [name for name in names if name != TEACHER_FEATURES]
    for name in pretrained:
        extractors.check_extractor_name(name)
        require(
            inputs.splits.train.holds_images, f"{name} needs images, and the samples are none: unset improve.features."
        )
        require(
            not any(judge.partition("@")[0] == name.partition("@")[0] for judge in judges),
            f"{name} is a judge, and no judge is trained on: take it out of eval.features, or set improve.features "
            "to others.",
        )
    added_judge = None
    if pretrained and not find_independent_judges(judges, pretrained):
        choices = find_independent_judges(["dinov2", DEFAULT_PRETRAINED_FEATURES], pretrained)
        require(
            choices,
            f"No judge differs from all of {', '.join(pretrained)} in architecture and in training, and the verdict "
            "needs one: keep improve.features to one kind of network.",
        )
        added_judge = with_default_side(choices[0], shape)
    sized = [name if name == TEACHER_FEATURES else with_default_side(name, shape) for name in names]
    matched = {name: None if name == TEACHER_FEATURES else load_feature_maps(name, device, precision) for name in sized}
    if added_judge is None:
        return replace(inputs, matched=matched)
    judge = extractors.load_pretrained_extractor(added_judge, extractors.ExtractorOptions(None, device, precision))
    return replace(
        inputs,
        matched=matched,
        added_judge=added_judge,
        features=[*inputs.features, added_judge],
        pretrained=inputs.pretrained | {added_judge: judge},
    )
