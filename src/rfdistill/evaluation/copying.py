"""Whether samples lie closer to training images than held-out images do. Distances are between thumbnails."""

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from rfdistill.data.images import Images, to_unit
from rfdistill.evaluation.metrics import tiles
from rfdistill.results.details import BY_CHANCE, Closeness

_SIDE = 32
_TRAINING, _HELD_OUT = 50_000, 2000  # images, at most


def closeness(
    samples: dict[str, Tensor], train: Images, held_out: Images, device: torch.device
) -> dict[str, Closeness]:
    """For each set of uint8 `samples`.

    A blurred image is nearer to everything, so the distance alone can mislead. A copy is far nearer to one training
    image than to the next, whatever the blur: the share counts samples that are more so than most held-out images.
    """
    usual = _two_nearest(held_out[:_HELD_OUT].read()[0], train[:_TRAINING], device)
    limit, found = (usual[:, 0] / usual[:, 1]).quantile(BY_CHANCE), {}
    for name, pixels in samples.items():
        own = _two_nearest(pixels, train[:_TRAINING], device)
        found[name] = Closeness(
            distance=float(own[:, 0].median() / usual[:, 0].median()),
            share=float((own[:, 0] / own[:, 1] < limit).double().mean()),
            share_stderr=(BY_CHANCE * (1 - BY_CHANCE) * (1 / len(own) + 1 / len(usual))) ** 0.5,
        )
    return found


def _two_nearest(pixels: Tensor, images: Images, device: torch.device) -> Tensor:
    def thumbnails(batch: Tensor) -> Tensor:
        size = min(batch.shape[2], _SIDE), min(batch.shape[3], _SIDE)
        return torch.cat([adaptive_avg_pool2d(to_unit(part.to(device)), size).flatten(1) for part in batch.split(100)])

    x = thumbnails(pixels)
    nearest = x.new_full((len(x), 2), torch.inf)
    for batch in images.iter_batches(1000):
        for rows, _, _, distances in tiles(x, thumbnails(batch)):
            nearest[rows] = torch.cat([nearest[rows], distances], 1).topk(2, largest=False).values
    return nearest.clamp(min=1e-12).sqrt().cpu()
