"""Whether samples lie closer to training images than held-out images do. Distances are between thumbnails."""

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from rfdistill.data.images import ImageSet, normalize_pixels
from rfdistill.evaluation.metrics import iter_distance_tiles
from rfdistill.results.details import HELD_OUT_COPY_SHARE, CopyingScores

_SIDE = 32
_TRAINING, _HELD_OUT = 50_000, 2000  # images, at most


def measure_copying(
    samples: dict[str, Tensor], train: ImageSet, held_out: ImageSet, device: torch.device
) -> dict[str, CopyingScores]:
    """For each set of uint8 `samples`.

    A blurred image is nearer to everything, so the distance alone can mislead. A copy is far nearer to one training
    image than to the next, whatever the blur: the share counts samples that are more so than most held-out images.
    """
    usual = _two_nearest(held_out[:_HELD_OUT].read()[0], train[:_TRAINING], device)
    limit, found = (usual[:, 0] / usual[:, 1]).quantile(HELD_OUT_COPY_SHARE), {}
    for name, pixels in samples.items():
        own = _two_nearest(pixels, train[:_TRAINING], device)
        found[name] = CopyingScores(
            distance=float(own[:, 0].median() / usual[:, 0].median()),
            share=float((own[:, 0] / own[:, 1] < limit).double().mean()),
            share_stderr=(HELD_OUT_COPY_SHARE * (1 - HELD_OUT_COPY_SHARE) * (1 / len(own) + 1 / len(usual))) ** 0.5,
        )
    return found


def _two_nearest(pixels: Tensor, images: ImageSet, device: torch.device) -> Tensor:
    def thumbnails(batch: Tensor) -> Tensor:
        size = min(batch.shape[2], _SIDE), min(batch.shape[3], _SIDE)
        return torch.cat(
            [adaptive_avg_pool2d(normalize_pixels(part.to(device)), size).flatten(1) for part in batch.split(100)]
        )

    x = thumbnails(pixels)
    nearest = x.new_full((len(x), 2), torch.inf)
    for batch in images.iter_batches(1000):
        for rows, _, _, distances in iter_distance_tiles(x, thumbnails(batch)):
            nearest[rows] = torch.cat([nearest[rows], distances], 1).topk(2, largest=False).values
    return nearest.clamp(min=1e-12).sqrt().cpu()
