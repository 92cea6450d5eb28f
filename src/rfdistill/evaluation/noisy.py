"""Judges that see their images through noise, so that changes too faint for the eye do not move their FD."""

import zlib
from dataclasses import replace

import torch
from torch import Tensor

from rfdistill.data.images import normalize_pixels, quantize_pixels
from rfdistill.evaluation.extractors import FeatureExtractor
from rfdistill.results.details import JUDGE_NOISE


def noisy_name(name: str) -> str:
    """Return the name under which the evaluator holds the extractor `name` with noise."""
    return f"{name}+noise"


def add_noise(pixels: Tensor) -> Tensor:
    """Return uint8 images with Gaussian noise of deviation `JUDGE_NOISE` added, for pixels in [−1, 1].

    An image's own bytes seed its noise, which so depends on no batch, rank or order.
    """
    seeds = (zlib.crc32(image.contiguous().numpy().tobytes()) for image in pixels.cpu())
    noise = torch.stack([torch.randn(pixels.shape[1:], generator=torch.Generator().manual_seed(s)) for s in seeds])
    return quantize_pixels(normalize_pixels(pixels) + JUDGE_NOISE * noise.to(pixels.device))


def with_noise(extractor: FeatureExtractor) -> FeatureExtractor:
    """Return an extractor that adds noise to every image, generated or real, before `extractor` sees it."""
    return replace(
        extractor,
        digest=f"{extractor.digest}+{JUDGE_NOISE:g}",
        network=lambda pixels: extractor.network(add_noise(pixels)),
        is_fid=False,
    )
