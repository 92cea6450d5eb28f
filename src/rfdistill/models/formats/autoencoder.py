"""A diffusers `AutoencoderKL` as the space of a latent model."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from diffusers import AutoencoderKL
from torch import Tensor

from rfdistill.data.images import ImageSet
from rfdistill.data.space import PixelRange
from rfdistill.errors import require
from rfdistill.flow import keys
from rfdistill.models.formats import pipelines
from rfdistill.models.formats.diffusers_folder import DiffusersAdapter, load_strictly, read_config
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import full_precision
from rfdistill.storage.cache import Cache
from rfdistill.storage.formats import weights_digest

log = logging.getLogger(__name__)

_BATCH = 32


@dataclass(frozen=True, eq=False)
class Autoencoder:
    """Points are (z − shift)·`scale`, for a draw z from the encoder. `pixels` is the range of its images."""

    model: Any
    scale: float
    pixels: PixelRange

    @classmethod
    def load(cls, name: str, device: torch.device) -> "Autoencoder":
        """From a folder, a pipeline folder or the hub, with the scale of its config."""
        folder = Path(name).expanduser()
        if folder.is_dir():
            folder = pipelines.find_vae_folder(folder) or folder
            kind = read_config(folder).get("_class_name", "AutoencoderKL")
            require(kind == "AutoencoderKL", f"{folder} holds a {kind}: latent models need an AutoencoderKL.")
        else:
            require(
                name.count("/") == 1 and name[0] not in "./~" and not folder.parent.is_dir(),
                f"teacher.vae={name} is not a folder: give that of an AutoencoderKL, or its name on the hub.",
            )
        plain = not folder.is_dir() or any(
            file.name.count(".") == 1 for file in folder.glob("diffusion_pytorch_model*")
        )
        model = load_strictly(AutoencoderKL, folder if folder.is_dir() else name, variant=None if plain else "fp16")
        return cls(model.requires_grad_(False).eval().to(device), float(model.config.scaling_factor), PixelRange())

    @cached_property
    def digest(self) -> str:
        return weights_digest(self.model.state_dict())

    def image_shape_for(self, size: list[int] | None) -> tuple[int, list[int] | None]:
        """The channels and size of the images whose latents have `size`."""
        factor = 2 ** (len(self.model.config.block_out_channels) - 1)
        return self.model.config.in_channels, size and [side * factor for side in size]

    def save(self, folder: Path) -> None:
        DiffusersAdapter.from_model(self.model).save(self.model, folder)

    @torch.no_grad()
    def encode(self, pixels: Tensor, first: int = 0) -> Tensor:
        """On the CPU. The draws are those of images number `first` and on."""
        with full_precision():
            parts = [self.model.encode(self.pixels.encode(part.to(self.model.device))) for part in pixels.split(_BATCH)]
        mean, std = (torch.cat([getattr(p.latent_dist, name).cpu() for p in parts]) for name in ("mean", "std"))
        z = mean + std * keys.draw_noise(("latents",), range(first, first + len(mean)), mean.shape[1:])
        centre, spread = self._normalisation(z)
        return (z - centre) / spread * self.scale

    @torch.no_grad()
    def decode(self, x: Tensor) -> Tensor:
        centre, spread = self._normalisation(x)
        with full_precision():
            images = [self.model.decode(z).sample for z in (x / self.scale * spread + centre).split(_BATCH)]
        return self.pixels.decode(torch.cat(images))

    def clamp(self, x: Tensor) -> Tensor:
        return x

    def to_stored(self, x: Tensor) -> Tensor:
        return x

    def as_points(self, stored: ImageSet) -> ImageSet:
        return replace(stored, convert=Tensor.float)

    def encode_to_cache(self, images: ImageSet, flips: bool, cache: Cache) -> ImageSet:
        """Once, into the cache. A mirrored image's latents are not its mirrored latents, so `flips` keeps both."""

        def build(folder: Path) -> None:
            log.info("Encoding %d images", len(images))
            shape = (1 + flips, len(images), *self.encode(images[:1].read()[0]).shape[1:])
            latents = np.lib.format.open_memmap(folder / "latents.npy", "w+", np.float32, shape)
            for start, pixels in zip(range(0, len(images), _BATCH), images.iter_batches(_BATCH), strict=True):
                for side, view in enumerate([pixels, pixels.flip(-1)][: 1 + flips]):
                    latents[side, start : start + _BATCH] = self.encode(view, start).numpy()
            latents.flush()

        key = {"images": images.digest, "vae": [self.digest, self.scale, self.pixels.to_record()], "flips": flips}
        latents = np.load(
            ranks.run_on_rank_zero(lambda: cache.get_or_build("latents", key, build)) / "latents.npy", mmap_mode="r"
        )
        labels = None if images.labels is None else images.labels[images.rows]
        return replace(self.as_points(ImageSet.from_arrays(latents[0], labels)), mirrored=latents[1] if flips else None)

    def _normalisation(self, like: Tensor) -> tuple[Tensor | float, Tensor | float]:
        config = self.model.config
        if config.latents_mean is None or config.latents_std is None:
            return config.shift_factor or 0.0, 1.0
        return like.new_tensor(config.latents_mean).view(-1, 1, 1), like.new_tensor(config.latents_std).view(-1, 1, 1)
