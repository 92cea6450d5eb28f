"""The features for matching that do not come from the teacher: a pretrained network's, or a user's function.

A network's are taken place by place: each cell of a coarse grid over an image counts as an example. A batch of 32 so
gives 512 rows, which is enough for moments that hardly lag behind the training.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from rfdistill.data.space import Space, makes_images
from rfdistill.stages.moments import fit_components

_GRID = 4
_COMPONENTS = 128

# Maps images in [−1, 1], or values as they are, to features `[B, D]` or maps `[B, C, H, W]`, or to several of those.
FeatureFunction = Callable[[Tensor], Tensor | Sequence[Tensor]]


@dataclass(frozen=True, eq=False)
class GivenFeatures:
    """Maps the points of `space` to rows in a feature space for each output of `function`, with gradients."""

    function: FeatureFunction
    space: Space

    def __call__(self, x: Tensor) -> list[Tensor]:
        """Decode the points `x`, and return each output as rows `[B · places, channels]`, in float32."""
        samples = self.space.decode(x)
        outputs = self.function(samples.clamp(-1, 1) if makes_images(self.space) else samples)
        return [_to_rows(output) for output in ([outputs] if isinstance(outputs, Tensor) else outputs)]

    def fit_components(self, batches: Iterable[Tensor]) -> list[dict[str, Tensor]]:
        """Return the principal components of each output, over all places of the real points in `batches`."""
        by_batch = [[rows.cpu() for rows in self(x)] for x in batches]
        return [fit_components([torch.cat(pieces)], _COMPONENTS) for pieces in zip(*by_batch, strict=True)]


def _to_rows(output: Tensor) -> Tensor:
    """Return a row for each place of a coarse grid over feature maps, or else for each sample."""
    if output.ndim != 4:
        return output.float().reshape(len(output), -1)
    return adaptive_avg_pool2d(output, min(_GRID, output.shape[2])).float().movedim(1, 3).flatten(0, 2)
