"""The real images that samples are scored against, and what real images themselves score."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from torch import Tensor

from rfdistill.data.images import ImageSet, Splits
from rfdistill.evaluation.evaluator import Evaluator
from rfdistill.evaluation.metrics import ReferenceFeatures, bias_warning
from rfdistill.results.rows import Floor
from rfdistill.runs.directory import RunDirectory
from rfdistill.runtime import ranks
from rfdistill.settings.experiment import EvalSettings
from rfdistill.storage.formats import json_digest


def select_reference_images(splits: Splits, settings: EvalSettings) -> ImageSet:
    return (splits.test if settings.against == "test" else splits.whole_train)[: settings.reference]


def reference_warning(splits: Splits, settings: EvalSettings) -> str | None:
    if (count := len(select_reference_images(splits, settings))) >= (settings.reference or 0):
        return None
    return f"eval.reference={settings.reference} is too many: the reference is all {count} {settings.against} images."


@dataclass
class ReferenceSet:
    """For `samples` samples, with these `labels`, in each of `features`."""

    splits: Splits
    settings: EvalSettings
    features: list[str]
    samples: int
    labels: Tensor | None
    evaluator: Evaluator
    directory: RunDirectory

    @cached_property
    def _images(self) -> ImageSet:
        return select_reference_images(self.splits, self.settings)

    def load_features(self, name: str) -> ReferenceFeatures:
        return self.evaluator.load_reference(name, self._images)

    def row_fields(self, name: str) -> dict[str, Any]:
        """Those of a row."""
        return {"features": name, "samples": self.samples, "against": self.settings.against, **self._own(name)}

    def stage_key(self, name: str) -> dict[str, Any]:
        """For the names of stages. Those against test images are as in format version 1."""
        return self._own(name) | ({} if self.settings.against == "test" else {"against": self.settings.against})

    def _own(self, name: str) -> dict[str, Any]:
        extractor = self.evaluator.extractors[name]
        return {"reference": len(self._images), "features_digest": extractor.digest, "is_fid": extractor.is_fid}

    def floor_images(self, count: int) -> ImageSet:
        """Images from outside the reference, with the samples' labels: chance in the labels alone would raise FD."""
        if self.settings.against == "train":  # there are seldom enough of these to choose from
            return self.splits.test[:count]
        train, count = self.splits.train, min(count, len(self.splits.train))
        return train[:count] if self.labels is None else train.match_labels(self.labels[:count])

    @cached_property
    def floors(self) -> list[Floor]:
        """As many real images as there are samples, against the same reference."""
        images = self.floor_images(self.samples)

        def floor(name: str) -> Floor:
            features, reference = self.evaluator.load_reference(name, images).features, self.load_features(name)
            scores = ranks.run_on_rank_zero(
                lambda: reference.compute_kid_precision_recall(features, self.settings.kid_subsets)
            )
            fd = ranks.run_on_rank_zero(lambda: reference.compute_fd(features))
            return Floor(images=len(images), fd=fd, **scores, **self.row_fields(name))

        names = {name: f"floors/{json_digest([name, self.samples, self.stage_key(name)])}" for name in self.features}
        return [self.directory.run_stage(stage, Floor, partial(floor, name)) for name, stage in names.items()]

    def size_warnings(self) -> list[str]:
        """On the sizes. They are part of the protocol, and warnings too where the user chose those."""
        found = []
        for floor in self.floors:
            if warning := bias_warning(self.samples, *self.load_features(floor.features).features.shape):
                found.append(f"{floor.features}: {warning}")
            if floor.images < self.samples:
                kind = "training" if self.settings.against == "test" else "test"
                found.append(f"The floor for {self.samples} samples has only the {floor.images} {kind} images.")
        return list(dict.fromkeys(found))

    def all_warnings(self, sizes_chosen: bool) -> list[str]:
        found = [*self.size_warnings() * sizes_chosen, reference_warning(self.splits, self.settings)]
        if any(floor.features == "inception" and not floor.is_fid for floor in self.floors):
            found.append("eval.inception_weights is not the FID weights file, so these scores are no FID.")
        return [warning for warning in found if warning]
