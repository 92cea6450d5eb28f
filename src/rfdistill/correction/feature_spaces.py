"""The feature spaces that matching descends FD in, fitted once to the run's training images."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from rfdistill.correction.context import SearchContext
from rfdistill.correction.place_features import MAX_REAL_IMAGES, PlaceFeatures, fit_place_components
from rfdistill.correction.teacher_features import TeacherFeatures
from rfdistill.evaluation.feature_maps import FeatureMaps
from rfdistill.storage.formats import json_digest


@dataclass(frozen=True)
class FeatureSpaces:
    """Maps points to their rows in each feature space: every stage of the `pretrained` networks, then the `own`."""

    pretrained: Sequence[PlaceFeatures] = ()
    own: TeacherFeatures | None = None

    def __call__(self, x: Tensor) -> list[Tensor]:
        """Return the rows `[N, D]` of the points `x` in each space. An image gives one row or several."""
        return [rows for network in self.pretrained for rows in network(x)] + ([self.own(x)] if self.own else [])

    @property
    def variances(self) -> list[Tensor]:
        """The variances `[D]` of real images in each space, where their mean is 0 and their covariance diagonal."""
        stages = [components["variances"] for network in self.pretrained for components in network.components]
        return stages + ([self.own.variances] if self.own else [])

    @property
    def weights(self) -> list[float]:
        """The weight of each space. The teacher's own counts as much as all stages of a pretrained network."""
        stages = [len(network.components) for network in self.pretrained]
        return [1.0] * sum(stages) + ([float(max(stages, default=1))] if self.own else [])


def load_feature_spaces(context: SearchContext) -> FeatureSpaces:
    """Return the spaces of the features that the run matches, and fit those that it has not stored yet."""
    space = context.evaluator.space

    def load_places(name: str, maps: FeatureMaps) -> PlaceFeatures:
        images = context.streams.splits.train[: min(context.budget.real_images, MAX_REAL_IMAGES)]
        components = context.load_or_fit_tensors(
            f"places/{json_digest(name)}", lambda: fit_place_components(maps, space, context.iter_points(images))
        )
        return PlaceFeatures(maps, space, components)

    pretrained = [load_places(name, maps) for name, maps in context.matched.items() if maps]
    return FeatureSpaces(pretrained, context.teacher_features if None in context.matched.values() else None)
