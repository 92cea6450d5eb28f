"""Getting a data set's latents: encoded by all ranks into the cache, or taken from those that the user has encoded."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from rfdistill.data.images import ImageSet, format_shape
from rfdistill.errors import require
from rfdistill.models.formats.autoencoder import Autoencoder
from rfdistill.runtime import ranks, signals
from rfdistill.storage import atomic
from rfdistill.storage.cache import Cache

log = logging.getLogger(__name__)

_PART_IMAGES = 512  # that one rank encodes and saves at a time, and so the most that an interruption loses
_COMPARED_IMAGES = 16


def load_latents(vae: Autoencoder, images: ImageSet, flips: bool, cache: Cache) -> ImageSet:
    """Return the latents of `images`, which are encoded on first use and then read from the cache.

    With `flips` the mirrored images are encoded too, since a mirrored image's latents are not its mirrored latents.
    """

    def encode(start: int) -> Tensor:
        """Return the latents `[views, N, C, H, W]` of the part that begins at the image `start`."""
        pixels = images[start : start + _PART_IMAGES].read()[0]
        return torch.stack([vae.encode(view, start) for view in ([pixels, pixels.flip(-1)] if flips else [pixels])])

    key = {"images": images.digest, "vae": [vae.digest, vae.scale, vae.pixels.to_record()], "flips": flips}
    entry = cache.get_or_build("latents", key, partial(_write_latents, encode, len(images)))
    latents = np.load(entry / "latents.npy", mmap_mode="r")
    return replace(vae.as_points(images.with_pixels(latents[0])), mirrored=latents[1] if flips else None)


def _write_latents(encode: Callable[[int], Tensor], count: int, folder: Path) -> None:
    """Share out the parts that `folder` lacks among the ranks, and then join all into `latents.npy`."""
    paths = {start: folder / f"{start}.ckpt" for start in range(0, count, _PART_IMAGES)}
    missing = ranks.run_on_rank_zero(lambda: [start for start, path in paths.items() if not path.exists()])
    log.info("Encoding %d images", sum(min(_PART_IMAGES, count - start) for start in missing))
    for first in range(0, len(missing), ranks.get_world_size()):
        signals.raise_if_interrupted()
        for start in missing[first : first + ranks.get_world_size()][ranks.get_rank() :][:1]:
            atomic.write_tensors(paths[start], encode(start))
        ranks.all_gather(None)  # in step, so that no rank waits long enough to time out

    def join() -> None:
        views, _, *shape = torch.load(paths[0], weights_only=True).shape
        latents = np.lib.format.open_memmap(folder / "latents.npy", "w+", np.float32, (views, count, *shape))
        for start, path in paths.items():
            latents[:, start : start + _PART_IMAGES] = torch.load(path, weights_only=True).numpy()
        latents.flush()

    ranks.run_on_rank_zero(join)


def adopt_latents(vae: Autoencoder, train: ImageSet) -> Callable[[ImageSet], ImageSet]:
    """Return the function that gives examples the latents that came with them, scaled as the flow needs them.

    A few `train` images are encoded, to tell whether those are scaled already, and to refuse any of another encoder.
    """
    assert train.latents is not None
    examples = train[:_COMPARED_IMAGES]
    own, given = vae.encode(examples.read()[0]), torch.from_numpy(train.latents[examples.rows]).float()
    channels = own.shape[1]
    require(
        given.shape[1:] in (own.shape[1:], (2 * channels, *own.shape[2:])),
        f"data.latents has rows of {format_shape(given.shape[1:])}, and the autoencoder makes "
        f"{format_shape(own.shape[1:])} of these images: give its latents, or unset data.latents.",
    )
    readings: dict[str, Callable[[Tensor], Tensor]] = {"scaled": lambda z: z, "not yet scaled": vae.rescale}
    errors = {name: float((read(given[:, :channels]) - own).norm() / own.norm()) for name, read in readings.items()}
    best = min(errors, key=errors.__getitem__)
    # Two draws from the encoder differ too.
    noise = float((vae.encode(examples.read()[0], len(examples)) - own).norm() / own.norm())
    require(
        errors[best] < 0.1 + 1.25 * noise,
        f"data.latents differ by {errors[best]:.0%} from what the autoencoder makes of their images: check their order "
        "and teacher.vae, or unset data.latents.",
    )
    moments = "" if given.shape[1] == channels else " They are moments, of which the mean is taken."
    log.info("Taking the latents that came with the data, which are %s.%s", best, moments)

    def adopt(images: ImageSet) -> ImageSet:
        assert images.latents is not None
        return replace(
            images, pixels=images.latents[:, :channels], latents=None, convert=lambda z: readings[best](z.float())
        )

    return adopt
