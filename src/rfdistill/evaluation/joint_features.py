"""Features of a sample together with its condition, whose FD rises if the two stop belonging together."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, adaptive_avg_pool2d

from rfdistill.data.images import ImageSet
from rfdistill.data.space import Space
from rfdistill.evaluation.components import fit_components
from rfdistill.evaluation.metrics import ReferenceFeatures
from rfdistill.evaluation.standardization import find_varying_columns
from rfdistill.evaluation.subspaces import SubspaceReference
from rfdistill.flow.conditions import Conditions

MAX_EXAMPLES = 4096  # that the components are fitted to
_MAX_SIDE, _MAX_VALUES = 16, 1024  # to which an image, and anything else, is pooled first
_COMPONENTS = 32  # of the samples, and of the conditions
_WHITENING = 0.5  # what the condition decides varies little beside it, and would otherwise hardly count


def shrink(tensor: Tensor) -> Tensor:
    """Return each row of `tensor` as a vector of bounded size: an image's thumbnail, or a sequence in fewer places."""
    values = tensor.float()
    if values.ndim == 4:
        return adaptive_avg_pool2d(values, (min(values.shape[2], _MAX_SIDE), min(values.shape[3], _MAX_SIDE))).flatten(
            1
        )
    if values.ndim == 3 and (places := max(1, _MAX_VALUES // values.shape[2])) < values.shape[1]:
        values = adaptive_avg_pool1d(values.mT, places)
    values = values.reshape(len(values), 1, -1)
    return (adaptive_avg_pool1d(values, 4 * _MAX_VALUES) if values.shape[2] > 4 * _MAX_VALUES else values)[:, 0]


def shrink_conditions(conditions: Conditions) -> Tensor:
    """Return each row of all `conditions` as one vector, in the order of their names."""
    return torch.cat([shrink(conditions.tensors[name]) for name in sorted(conditions.tensors)], 1)


def _project(rows: Tensor, components: dict[str, Tensor]) -> Tensor:
    return (rows - components["centre"]) @ components["projection"]


@dataclass(frozen=True, eq=False)
class JointFeatures:
    """A differentiable map from points and their conditions to the principal components of both together.

    `components` are those of the "samples", of the "conditions", and of these two side by side, "joint".
    `reference_class` measures the distance in them.
    """

    space: Space
    components: dict[str, dict[str, Tensor]]
    reference_class: type[ReferenceFeatures] = SubspaceReference

    @property
    def variances(self) -> Tensor:
        """The variances of real examples' features, whose mean is 0 and whose covariance is diagonal."""
        return self.components["joint"]["variances"]

    def embed_samples(self, x: Tensor) -> Tensor:
        """Return the principal components of the points `x` alone."""
        with torch.autocast(x.device.type, enabled=False):
            return _project(shrink(self.space.clamp(x)), self.components["samples"])

    def embed_conditions(self, conditions: Conditions) -> Tensor:
        """Return the principal components of the `conditions` alone."""
        given = shrink_conditions(conditions)
        with torch.autocast(given.device.type, enabled=False):
            return _project(given, self.components["conditions"])

    def __call__(self, x: Tensor, conditions: Conditions) -> Tensor:
        """Return the features `[B, D]` of the points `x` with their `conditions`, in float32."""
        both = torch.cat([self.embed_samples(x), self.embed_conditions(conditions)], 1)
        with torch.autocast(x.device.type, enabled=False):
            return _project(both, self.components["joint"])


def fit_joint_components(examples: ImageSet, with_constants: bool = False) -> dict[str, dict[str, Tensor]]:
    """Return the `components` of `JointFeatures`, from real `examples` as the network sees them.

    Nearly constant columns are left out, since whitening would magnify an error in them, unless `with_constants`.
    """
    batches = [examples[start : start + 64] for start in range(0, len(examples), 64)]
    given = ({name: shrink(rows) for name, rows in batch.read_conditions().tensors.items()} for batch in batches)
    by_name = zip(*([batch[name] for name in sorted(batch)] for batch in given), strict=True)
    groups = {
        "samples": [torch.cat([shrink(batch.read_points()[0]) for batch in batches])],
        "conditions": [torch.cat(pieces) for pieces in by_name],
    }
    count = max(1, min(_COMPONENTS, len(examples) // 8))
    fit = fit_components if with_constants else _fit_varying_components
    components = {name: fit(parts, count) for name, parts in groups.items()}
    both = [_project(torch.cat(parts, 1), components[name]) for name, parts in groups.items()]
    return components | {"joint": fit(both, 2 * count, _WHITENING)}


def _fit_varying_components(groups: list[Tensor], max_count: int, whitening: float = 0.0) -> dict[str, Tensor]:
    """Return what `fit_components` does, for a projection that ignores the nearly constant columns of `groups`."""
    masks = [find_varying_columns(group) for group in groups]
    components = fit_components([group * mask for group, mask in zip(groups, masks, strict=True)], max_count, whitening)
    return components | {"projection": components["projection"].where(torch.cat(masks)[:, None], 0)}
