"""Detecting memorisation: whether samples lie closer to training images than held-out images do, as thumbnails."""

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from rfdistill.data.images import ImageSet, normalize_pixels
from rfdistill.evaluation.metrics import iter_distance_tiles
from rfdistill.evaluation.vectors import shrink
from rfdistill.results.details import HELD_OUT_COPY_SHARE, CopyingScores

_THUMBNAIL_SIDE = 32
_MAX_TRAINING_IMAGES = 50_000
_MAX_HELD_OUT_IMAGES = 2000


def measure_copying(
    samples: dict[str, Tensor], train: ImageSet, held_out: ImageSet, device: torch.device
) -> dict[str, CopyingScores]:
    """Measure how far each named set of uint8 `samples` copies `train`, with the `held_out` images as the baseline.

    A blurred image is nearer to everything, so the distance alone can mislead. A copy is far nearer to one training
    image than to the next, whatever the blur: the share counts samples that are more so than most held-out images.
    """
    train = train[:_MAX_TRAINING_IMAGES]
    held_out_pixels, _ = held_out[:_MAX_HELD_OUT_IMAGES].read()
    baseline = _find_two_nearest(held_out_pixels, train, device)
    copy_threshold = (baseline[:, 0] / baseline[:, 1]).quantile(HELD_OUT_COPY_SHARE)
    variance = HELD_OUT_COPY_SHARE * (1 - HELD_OUT_COPY_SHARE)
    scores = {}
    for name, pixels in samples.items():
        distances = _find_two_nearest(pixels, train, device)
        is_copy = distances[:, 0] / distances[:, 1] < copy_threshold
        scores[name] = CopyingScores(
            distance=float(distances[:, 0].median() / baseline[:, 0].median()),
            share=float(is_copy.double().mean()),
            share_stderr=(variance * (1 / len(distances) + 1 / len(baseline))) ** 0.5,
        )
    return scores


def _find_two_nearest(pixels: Tensor, images: ImageSet, device: torch.device) -> Tensor:
    """Return the distances `[N, 2]` from each image in `pixels` to its two nearest in `images`, as thumbnails."""

    def to_thumbnails(batch: Tensor) -> Tensor:
        """Shrink uint8 images to at most `_THUMBNAIL_SIDE` pixels a side, and flatten each to a float vector."""
        if not images.holds_images:
            return shrink(batch.to(device))
        size = min(batch.shape[2], _THUMBNAIL_SIDE), min(batch.shape[3], _THUMBNAIL_SIDE)
        return torch.cat(
            [adaptive_avg_pool2d(normalize_pixels(part.to(device)), size).flatten(1) for part in batch.split(100)]
        )

    x = to_thumbnails(pixels)
    nearest = x.new_full((len(x), 2), torch.inf)
    for batch in images.iter_batches(1000):
        for rows, _, _, distances in iter_distance_tiles(x, to_thumbnails(batch)):
            nearest[rows] = torch.cat([nearest[rows], distances], 1).topk(2, largest=False).values
    return nearest.clamp(min=1e-12).sqrt().cpu()
