"""From a field to features: sampling shared out over ranks, with images streamed through the extractors."""

import logging
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from rfdistill.data.images import ImageSet, quantize_pixels
from rfdistill.data.space import Space
from rfdistill.errors import require
from rfdistill.evaluation.classifier import Classifier
from rfdistill.evaluation.extractors import FeatureExtractor
from rfdistill.evaluation.metrics import ReferenceFeatures
from rfdistill.flow import keys
from rfdistill.flow.fields import CallCounter, VelocityField
from rfdistill.flow.sampling import Sampling, sample_batches
from rfdistill.runtime import ranks
from rfdistill.storage import atomic
from rfdistill.storage.cache import Cache

log = logging.getLogger(__name__)

PREVIEW_IMAGES = 20


@dataclass(frozen=True)
class SampleRequest:
    """The noise and labels that all compared fields share."""

    key: keys.Key
    count: int
    sampling: Sampling
    labels: Tensor | None


@dataclass(frozen=True)
class SampleFeatures:
    """What is kept of a field's samples: features by extractor, the first few images, and the calls that one took."""

    features: dict[str, Tensor]
    preview: Tensor
    accuracy: float | None
    confidence: float | None
    calls: int


@dataclass
class Evaluator:
    """Samples have `shape` in `space`."""

    shape: tuple[int, ...]
    space: Space
    extractors: dict[str, FeatureExtractor]
    classifier: Classifier | None
    cache: Cache
    batch_size: int
    device: torch.device
    preview_size: int = PREVIEW_IMAGES  # images of each field
    _references: dict[tuple[str, str], ReferenceFeatures] = field(default_factory=dict, init=False)

    def iter_samples(self, velocity: VelocityField, draw: SampleRequest) -> Iterable[Tensor]:
        """This rank's share of the samples, in batches of points."""
        mine = ranks.shard_range(range(draw.count))
        batches = sample_batches(
            velocity, draw.key, mine, self.shape, draw.sampling, draw.labels, self.batch_size, self.device
        )
        hidden = ranks.get_rank() > 0 or not sys.stderr.isatty()
        for x in tqdm(batches, "sampling", -(-len(mine) // self.batch_size), leave=False, disable=hidden):
            require(x.isfinite().all(), "Sampling gave NaN or infinite pixels: try trainer.precision=32.")
            yield x

    def to_pixels(self, x: Tensor) -> Tensor:
        return quantize_pixels(self.space.decode(x))

    @torch.no_grad()
    def sample_and_extract(
        self,
        velocity: VelocityField,
        draw: SampleRequest,
        names: Sequence[str],
        of_points: Mapping[str, Callable[[Tensor], Tensor]] = {},
    ) -> SampleFeatures:
        """`names` are extractors of images. Those `of_points` take what the network sees."""
        features: dict[str, list[Tensor]] = {name: [] for name in (*names, *of_points)}
        preview: list[Tensor] = []
        chances: list[Tensor] = []
        counted = CallCounter(velocity)
        for x in self.iter_samples(counted, draw):
            for name, extract in of_points.items():
                features[name].append(extract(x).cpu())
            if not names:  # decoding latents is costly
                continue
            pixels = self.to_pixels(x)
            for name in names:
                features[name].append(self.extractors[name](pixels))
            if sum(map(len, preview)) < self.preview_size:
                preview.append(pixels.cpu())
            if self.classifier and draw.labels is not None:
                chances.append(self.classifier(pixels).softmax(1).cpu())
        accuracy = confidence = None
        if self.classifier and draw.labels is not None and names:
            chance = gather_batches(chances)
            accuracy = float((chance.argmax(1) == draw.labels).double().mean())
            confidence = float(chance.gather(1, draw.labels[:, None]).double().mean())
        joined = {name: gather_batches(parts) for name, parts in features.items()}
        calls = round(sum(ranks.all_gather(counted.total_calls)) / draw.count)
        return SampleFeatures(
            joined,
            gather_batches(preview)[: self.preview_size].clone() if names else torch.empty(0),
            accuracy,
            confidence,
            calls,
        )

    def load_reference(self, name: str, images: ImageSet) -> ReferenceFeatures:
        """Real images' features, from the cache. torch-fidelity's own cache is keyed by names alone."""
        extractor = self.extractors[name]

        def build(folder: Path) -> None:
            log.info("Extracting %s features of %d real images", name, len(images))
            features = torch.cat([extractor(pixels) for pixels in images.iter_batches(self.batch_size)])
            atomic.write_tensors(folder / "features.pt", features)

        if (name, images.digest) not in self._references:
            key = {"images": images.digest, "features": [name, extractor.digest, extractor.precision.dtype_name]}
            entry = ranks.run_on_rank_zero(lambda: self.cache.get_or_build("features", key, build))
            features = torch.load(entry / "features.pt", weights_only=True)
            self._references[name, images.digest] = ReferenceFeatures(features, self.device)
        return self._references[name, images.digest]


def gather_batches(parts: list[Tensor]) -> Tensor:
    """Every rank's batches, in the order of their noise."""
    return torch.cat([part for shares in ranks.all_gather(parts) for part in shares])
