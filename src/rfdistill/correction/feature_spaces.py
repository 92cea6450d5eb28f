"""The feature spaces that matching descends FD in, fitted once to the run's training images."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from rfdistill.correction.consistency import Consistency, fit_consistency
from rfdistill.correction.context import SearchContext
from rfdistill.correction.place_features import MAX_REAL_IMAGES, PlaceFeatures, fit_place_components
from rfdistill.correction.readout import ConditionReadout, fit_readout, pool_rows
from rfdistill.correction.teacher_features import TeacherFeatures
from rfdistill.evaluation.feature_maps import FeatureMaps
from rfdistill.evaluation.joint_features import JointFeatures
from rfdistill.flow.conditions import Condition, Conditions
from rfdistill.storage.formats import json_digest

# Against all spaces together. With these, the models in examples/ keep to their conditions.
_READOUT_WEIGHT, _CONSISTENCY_WEIGHT = 1.2, 0.15


@dataclass(frozen=True)
class FeatureSpaces:
    """Maps points to their rows in each feature space: every stage of the `pretrained` networks, then the `own`.

    The last is the `joint` one of a sample with its condition, if it has any. `consistency`, and under
    guidance a `readout`, hold the samples to that condition.
    """

    pretrained: Sequence[PlaceFeatures] = ()
    own: TeacherFeatures | None = None
    joint: JointFeatures | None = None
    readout: ConditionReadout | None = None
    consistency: Consistency | None = None

    def __call__(self, x: Tensor, labels: Condition = None) -> list[Tensor]:
        """Return the rows `[N, D]` of the points `x` in each space. An image gives one row or several."""
        spaces = [rows for network in self.pretrained for rows in network(x)] + ([self.own(x)] if self.own else [])
        return spaces + ([self.joint(x, labels)] if self.joint and isinstance(labels, Conditions) else [])

    def compute_condition_loss(self, x: Tensor, spaces: list[Tensor], conditions: Conditions) -> Tensor:
        """Return the loss that holds the points `x`, which have the rows `spaces`, to their `conditions`."""
        loss = x.new_zeros(())
        if self.readout:
            loss = loss + _READOUT_WEIGHT * self.readout.compute_loss(*self.pair_for_readout(x, spaces, conditions))
        if self.consistency and self.joint:
            loss = loss + _CONSISTENCY_WEIGHT * self.consistency.compute_loss(self.joint.space.clamp(x), conditions)
        return sum(self.weights) * loss

    def pair_for_readout(self, x: Tensor, spaces: list[Tensor], conditions: Conditions) -> tuple[Tensor, Tensor]:
        """Return the readout's input for the points `x`, which have the rows `spaces`, and its target."""
        assert self.joint is not None
        features = pool_rows([*spaces[:-1], self.joint.embed_samples(x)], len(x))  # the joint space knows the answer
        return features, self.joint.embed_conditions(conditions)

    @property
    def variances(self) -> list[Tensor]:
        """The variances `[D]` of real images in each space, where their mean is 0 and their covariance diagonal."""
        stages = [components["variances"] for network in self.pretrained for components in network.components]
        return stages + [features.variances for features in (self.own, self.joint) if features]

    @property
    def weights(self) -> list[float]:
        """The weight of each space. The own and the joint each count as much as all stages of a network."""
        stages = [len(network.components) for network in self.pretrained]
        return [1.0] * sum(stages) + [float(max(stages, default=1)) for features in (self.own, self.joint) if features]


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
    own = context.teacher_features if None in context.matched.values() else None
    spaces = FeatureSpaces(pretrained, own, context.evaluator.joint)
    if spaces.joint is None:
        return spaces
    tensors = context.load_or_fit_tensors(
        "consistency", partial(fit_consistency, context.streams.splits.train[:MAX_REAL_IMAGES])
    )
    readout = _load_readout(context, spaces) if context.requested.guidance > 1 else None
    return replace(spaces, readout=readout, consistency=Consistency(**tensors) if tensors else None)


def _load_readout(context: SearchContext, spaces: FeatureSpaces) -> ConditionReadout:
    """Return the readout of the conditions from `spaces`, fitted to training examples once and stored."""
    examples = context.streams.splits.train[: min(context.budget.real_images, MAX_REAL_IMAGES)]
    size = context.evaluator.batch_size

    def iter_pairs() -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the readout's inputs and targets."""
        for start, x in zip(range(0, len(examples), size), context.iter_points(examples), strict=True):
            conditions = examples[start : start + size].read_conditions().to(x.device)
            yield spaces.pair_for_readout(x, spaces(x, conditions), conditions)

    if context.readout is None:
        load = partial(context.load_or_fit_tensors, "readout", lambda: fit_readout(iter_pairs()))
        context.readout = context.track_cost("readout", len(examples) * bool(spaces.own), lambda _: load())
    return ConditionReadout(**context.readout)
