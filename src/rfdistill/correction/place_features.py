"""A pretrained network's features, place by place: each cell of a coarse grid over an image counts as an example.

A batch of 32 images so gives 512 rows, which is enough for moments that hardly lag behind the training.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from rfdistill.data.space import Space
from rfdistill.evaluation.components import fit_components
from rfdistill.evaluation.feature_maps import FeatureMaps

MAX_REAL_IMAGES = 4096  # that the components are fitted to, which bounds the memory
_GRID = 4
_COMPONENTS = 128


def extract_places(maps: FeatureMaps, space: Space, x: Tensor) -> list[Tensor]:
    """Decode the points `x`, and return each stage's features as rows `[B · places, channels]`, in float32."""
    with torch.autocast(x.device.type, enabled=False):
        stages = maps(space.decode(x).clamp(-1, 1))
        return [
            adaptive_avg_pool2d(stage, min(_GRID, stage.shape[2])).float().movedim(1, 3).flatten(0, 2)
            for stage in stages
        ]


@torch.no_grad()
def fit_place_components(maps: FeatureMaps, space: Space, batches: Iterable[Tensor]) -> list[dict[str, Tensor]]:
    """Return the principal components of each stage of `maps`, over all places of the real points in `batches`."""
    by_batch = [[rows.cpu() for rows in extract_places(maps, space, x)] for x in batches]
    return [fit_components([torch.cat(pieces)], _COMPONENTS) for pieces in zip(*by_batch, strict=True)]


@dataclass(frozen=True, eq=False)
class PlaceFeatures:
    """A differentiable feature extractor: for each stage of `maps`, its places in that stage's `components`."""

    maps: FeatureMaps
    space: Space
    components: list[dict[str, Tensor]]

    def __call__(self, x: Tensor) -> list[Tensor]:
        """Return each stage's features `[B · places, D]` of the points `x`."""
        stages = zip(extract_places(self.maps, self.space, x), self.components, strict=True)
        return [(rows - components["centre"]) @ components["projection"] for rows, components in stages]
