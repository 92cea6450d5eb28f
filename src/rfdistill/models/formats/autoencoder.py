"""A diffusers autoencoder as the space in which a latent model's flow runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import diffusers
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from rfdistill.data.images import ImageSet
from rfdistill.data.space import PixelRange
from rfdistill.errors import require
from rfdistill.flow import keys
from rfdistill.models.formats import hub, pipelines
from rfdistill.models.formats.diffusers_folder import DiffusersAdapter, load_strictly, read_config
from rfdistill.runtime.hardware import FLOAT32, PrecisionConfig, full_precision
from rfdistill.storage.formats import weights_digest

_CLASSES = ("AutoencoderKL", "AutoencoderDC", "VQModel")
_MAX_IMAGES, _MAX_PIXELS = 32, 2**18  # in one call of the VAE, whose activations are as large as the images


@dataclass(frozen=True, eq=False)
class Autoencoder:
    """A frozen VAE that maps images to the scaled latents that a latent flow model works on, and back.

    The flow's points are (z − mean)/std·`scale`, for a sample z from the encoder and the mean and std of the VAE's
    config. `pixels` is the range of the images that the VAE takes. It decodes at `precision`, and encodes in float32.
    """

    model: Any
    scale: float
    pixels: PixelRange
    precision: PrecisionConfig = FLOAT32

    @classmethod
    def load(cls, name: str, device: torch.device) -> "Autoencoder":
        """Load a VAE from its folder, a pipeline folder or the Hugging Face Hub, with the scale in its config."""
        folder = Path(name).expanduser()
        if not folder.is_dir():
            require(
                name.count("/") == 1 and name[0] not in "./~" and not folder.parent.is_dir(),
                f"teacher.vae={name} is not a folder: give that of an AutoencoderKL, or its name on the hub.",
            )
            folder = hub.download_snapshot(name, "teacher.vae", subfolders=["vae"]).folder
        folder = pipelines.find_vae_folder(folder) or folder
        class_name = read_config(folder).get("_class_name", "AutoencoderKL")
        require(
            class_name in _CLASSES, f"{folder} holds a {class_name}: latent models need an {' or '.join(_CLASSES)}."
        )
        model = load_strictly(getattr(diffusers, class_name), folder, variant=pipelines.find_variant(folder))
        return cls(model.requires_grad_(False).eval().to(device), float(model.config.scaling_factor), PixelRange())

    @cached_property
    def digest(self) -> str:
        """A hash of the VAE's weights."""
        return weights_digest(self.model.state_dict())

    def image_shape_for(self, size: list[int] | None) -> tuple[int, list[int] | None]:
        """Return the channels and `[H, W]` of the images whose latents have `size`. A size of None stays None."""
        config = self.model.config
        factor = 2 ** (len(config.get("decoder_block_out_channels") or config.block_out_channels) - 1)
        return self.model.config.in_channels, size and [side * factor for side in size]

    def save(self, folder: Path) -> None:
        """Write the VAE to `folder` as a diffusers model."""
        DiffusersAdapter.from_model(self.model).save(self.model, folder)

    @torch.no_grad()
    def encode(self, pixels: Tensor, first_index: int = 0) -> Tensor:
        """Encode uint8 images `[B, C, H, W]` to scaled latents sampled from the encoder, and return them on the CPU.

        An image's noise is seeded by its index, counted from `first_index`, so it does not depend on the batching.
        """
        with full_precision():
            batches = (
                self.pixels.encode(batch.to(self.model.device))
                for batch in pixels.split(_choose_batch_size(pixels.shape[2:]))
            )
            outputs = [self.model.encode(batch, return_dict=False)[0] for batch in batches]
        if isinstance(outputs[0], Tensor):  # the encoder draws nothing
            return self.rescale(torch.cat(outputs).cpu())
        mean = torch.cat([posterior.mean.cpu() for posterior in outputs])
        std = torch.cat([posterior.std.cpu() for posterior in outputs])
        z = mean + std * keys.draw_noise(("latents",), range(first_index, first_index + len(mean)), mean.shape[1:])
        return self.rescale(z)

    def rescale(self, z: Tensor) -> Tensor:
        """Convert the latents that the VAE's encoder gives to the flow's scaled ones."""
        latent_mean, latent_std = self._get_latent_normalization(z)
        return (z - latent_mean) / latent_std * self.scale

    def decode(self, x: Tensor) -> Tensor:
        """Decode scaled latents to images in about [−1, 1]. The weights are frozen, so only `x` takes gradients."""
        parts = self.unscale(x).split(_choose_batch_size(self.image_shape_for(list(x.shape[2:]))[1] or ()))

        def decode(z: Tensor) -> Tensor:
            with full_precision(), self.precision.autocast(z.device):
                return self.model.decode(z).sample.float()

        # Its activations take gigabytes for one large image, so no more than one part's are held at a time.
        is_recomputed = len(parts) > 1 and x.requires_grad and torch.is_grad_enabled()
        images = [checkpoint(decode, z, use_reentrant=False) if is_recomputed else decode(z) for z in parts]
        return self.pixels.decode(torch.cat(images))

    def with_dtype(self, dtype: torch.dtype) -> "Autoencoder":
        """Return a view that decodes in `dtype`, unless that is float16, in which several published VAEs overflow."""
        return replace(self, precision=PrecisionConfig(dtype) if dtype == torch.bfloat16 else FLOAT32)

    def unscale(self, x: Tensor) -> Tensor:
        """Convert the flow's scaled latents to those that the VAE's decoder takes."""
        latent_mean, latent_std = self._get_latent_normalization(x)
        return x / self.scale * latent_std + latent_mean

    def clamp(self, x: Tensor) -> Tensor:
        """Return `x` unchanged: latents, unlike pixels, have no range to be clipped to."""
        return x

    def to_stored(self, x: Tensor) -> Tensor:
        """Return `x` unchanged: generated latents, unlike pixels, are stored without quantizing."""
        return x

    def as_points(self, stored: ImageSet) -> ImageSet:
        """Return a view of stored latents that reads them as float tensors, ready for the network."""
        return replace(stored, convert=Tensor.float)

    def _get_latent_normalization(self, like: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """Return the mean and standard deviation that the VAE's config gives for standardizing its latents."""
        config = self.model.config
        if config.get("latents_mean") is None or config.get("latents_std") is None:
            return config.get("shift_factor") or 0.0, 1.0
        return like.new_tensor(config.latents_mean).view(-1, 1, 1), like.new_tensor(config.latents_std).view(-1, 1, 1)


def _choose_batch_size(sides: Sequence[int]) -> int:
    """Return how many images with these `sides` go through the VAE at once."""
    return min(_MAX_IMAGES, max(1, _MAX_PIXELS // math.prod(sides)))
