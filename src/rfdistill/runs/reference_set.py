"""The real images that samples are scored against, and the floor: what other real images score against them."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from torch import Tensor

from rfdistill.data.images import ImageSet, Splits
from rfdistill.evaluation.evaluator import Evaluator
from rfdistill.evaluation.metrics import ReferenceFeatures, small_sample_warning
from rfdistill.results.rows import Floor
from rfdistill.runs.directory import RunDirectory
from rfdistill.runtime import ranks
from rfdistill.settings.experiment import EvalSettings
from rfdistill.storage.formats import json_digest


def select_reference_images(splits: Splits, settings: EvalSettings) -> ImageSet:
    """Return the real images to score against: the first `eval.reference` of the split that `eval.against` names."""
    return (splits.test if settings.against == "test" else splits.full_train)[: settings.reference]


def reference_warning(splits: Splits, settings: EvalSettings) -> str | None:
    """Return a warning if `eval.reference` asks for more images than the split has, else None."""
    if (count := len(select_reference_images(splits, settings))) >= (settings.reference or 0):
        return None
    return f"eval.reference={settings.reference} is too many: the reference is all {count} {settings.against} examples."


@dataclass
class ReferenceSet:
    """The real images that samples are scored against, with their features, the floors and warnings about sizes.

    It serves `samples` samples with these `labels`, in each of the feature extractors that `features` names.
    """

    splits: Splits
    settings: EvalSettings
    features: list[str]
    samples: int
    labels: Tensor | None
    evaluator: Evaluator
    directory: RunDirectory

    @cached_property
    def images(self) -> ImageSet:
        """The real images that samples are scored against."""
        return select_reference_images(self.splits, self.settings)

    def load_features(self, name: str) -> ReferenceFeatures:
        """Return the reference images' features under the extractor `name`, from the cache if they are there."""
        return self.evaluator.load_reference(name, self.images)

    def row_fields(self, name: str) -> dict[str, Any]:
        """Return the columns of a results row that say how it was scored: extractor `name`, sizes and split."""
        fields = {"features": name, "samples": self.samples, "against": self.settings.against}
        return fields | self._identifying_fields(name)

    def stage_key(self, name: str) -> dict[str, Any]:
        """Return what identifies the reference images and the extractor `name` in the names of stored scores.

        The default split is left out of the key, so that scores stored before that setting existed are still found.
        """
        key = self._identifying_fields(name)
        if self.settings.against != "test":
            key["against"] = self.settings.against
        return key

    def _identifying_fields(self, name: str) -> dict[str, Any]:
        """Return the number of reference images, the digest of the extractor `name`, and whether its FD is the FID."""
        extractor = self.evaluator.extractors[name]
        return {"reference": len(self.images), "features_digest": extractor.digest, "is_fid": extractor.is_fid}

    def floor_images(self, count: int) -> ImageSet:
        """Return up to `count` real images from outside the reference set, to be scored as if they were samples.

        Training images are matched to the samples' labels, since chance in the labels alone would raise FD.
        """
        if self.settings.against == "train":  # there are seldom enough of these to choose from
            return self.splits.test[:count]
        train, count = self.splits.train, min(count, len(self.splits.train))
        return train[:count] if self.labels is None else train.match_labels(self.labels[:count])

    @cached_property
    def floors(self) -> list[Floor]:
        """The floor in each feature extractor: the scores of as many real images as there are samples."""
        images = self.floor_images(self.samples)

        def score_floor(name: str) -> Floor:
            """Score the floor's real images against the reference, under the extractor `name`."""
            features, reference = self.evaluator.load_reference(name, images).features, self.load_features(name)
            scores = ranks.run_on_rank_zero(
                lambda: reference.compute_kid_precision_recall(features, self.settings.kid_subsets)
            )
            fd = ranks.run_on_rank_zero(lambda: reference.compute_fd(features))
            return Floor(images=len(images), fd=fd, **scores, **self.row_fields(name))

        stages = {name: f"floors/{json_digest([name, self.samples, self.stage_key(name)])}" for name in self.features}
        return [self.directory.run_stage(stage, Floor, partial(score_floor, name)) for name, stage in stages.items()]

    def size_warnings(self) -> list[str]:
        """Return warnings about sample, reference or floor sets that are too small to trust.

        They are always part of the protocol, and are shown as warnings too if the user set those sizes.
        """
        warnings = []
        for floor in self.floors:
            if warning := small_sample_warning(self.samples, *self.load_features(floor.features).features.shape):
                warnings.append(f"{floor.features}: {warning}")
            if floor.images < self.samples:
                split = "training" if self.settings.against == "test" else "test"
                warnings.append(f"The floor for {self.samples} samples has only the {floor.images} {split} examples.")
        return list(dict.fromkeys(warnings))

    def all_warnings(self, user_set_sizes: bool) -> list[str]:
        """Return all warnings: too few reference images, wrong FID weights, and small sizes that the user set."""
        warnings = self.size_warnings() if user_set_sizes else []
        if warning := reference_warning(self.splits, self.settings):
            warnings.append(warning)
        if any(floor.features == "inception" and not floor.is_fid for floor in self.floors):
            warnings.append("eval.inception_weights is not the FID weights file, so these scores are no FID.")
        return warnings
