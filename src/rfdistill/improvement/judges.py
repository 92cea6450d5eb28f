"""Keeping the judges apart from the features that a stage trains on."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

from rfdistill.errors import require
from rfdistill.evaluation import extractors
from rfdistill.evaluation.feature_maps import with_default_side
from rfdistill.runs.inputs import DEFAULT_PRETRAINED_FEATURES, RunInputs
from rfdistill.runtime.hardware import PrecisionConfig
from rfdistill.settings.experiment import names_code
from rfdistill.settings.improve import TEACHER_FEATURES

log = logging.getLogger(__name__)

_TRANSFORMER_WORDS = ("dino", "vit", "deit", "beit", "eva", "swin", "former", "xcit", "cait", "coat")


def describe_kind(name: str) -> tuple[str, str]:
    """Return the architecture and the training of a feature network, as far as its name tells them."""
    architecture = "transformer" if any(word in name for word in _TRANSFORMER_WORDS) else "convolutional"
    return architecture, "self-supervised" if "dino" in name else "labels"


def find_independent_judges(judges: Sequence[str], trained_on: Sequence[str]) -> list[str]:
    """Return the `judges` that differ from every pretrained network in `trained_on` in architecture and in training."""
    seen = {trait for name in _list_pretrained(trained_on) for trait in describe_kind(name)}
    return [judge for judge in judges if not (seen and names_code(judge)) and seen.isdisjoint(describe_kind(judge))]


def add_trained_features(inputs: RunInputs, digests: Mapping[str, str | None]) -> RunInputs:
    """Return `inputs` with the `digests` of the features that stages train on, and a judge that is unlike them.

    Raise `UserError` if a judge is among them. Unseen judges confirm nothing, so they do not count as that.
    """
    judges, pretrained, inputs = (
        inputs.features,
        _list_pretrained(list(digests)),
        replace(inputs, matched=dict(digests)),
    )
    for name in digests:
        require(
            _strip_name(name) not in map(_strip_name, judges),
            f"{name.lstrip(':')} is a judge, and no judge is trained on: take it out of eval.features, or set "
            "improve.features to others.",
        )
    if digests:
        log.info("Matching trains on the features %s.", ", ".join(name.lstrip(":") for name in digests))
    if not pretrained or find_independent_judges(inputs.choosing_features, pretrained):
        return inputs
    choices = find_independent_judges(["dinov2", DEFAULT_PRETRAINED_FEATURES], pretrained)
    require(
        choices,
        f"No judge differs from all of {', '.join(pretrained)} in architecture and in training, and the verdict "
        "needs one: keep improve.features to one kind of network.",
    )
    added = with_default_side(choices[0], inputs.splits.train.shape)
    log.info("%s joins the judges, since the verdict needs one that is unlike those.", added)
    options = extractors.ExtractorOptions(None, inputs.teacher.device, PrecisionConfig(inputs.dtype))
    judge = extractors.load_pretrained_extractor(added, options)
    return replace(inputs, added_judge=added, features=[*judges, added], pretrained=inputs.pretrained | {added: judge})


def _list_pretrained(names: Sequence[str]) -> list[str]:
    """Return the `names` that stand for published networks."""
    return [name for name in names if name != TEACHER_FEATURES and not names_code(name)]


def _strip_name(name: str) -> str:
    """Return a feature extractor's name without its side, and a function's without its file."""
    return f":{name.rpartition(':')[2]}" if names_code(name) else name.partition("@")[0]
