"""Generating samples and extracting their features, sharded over ranks and streamed in batches."""

import logging
import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from rfdistill.data.images import ImageSet
from rfdistill.data.space import Space, to_samples
from rfdistill.errors import require
from rfdistill.evaluation.classifier import Classifier
from rfdistill.evaluation.extractors import FeatureExtractor
from rfdistill.evaluation.metrics import ReferenceFeatures
from rfdistill.flow import keys
from rfdistill.flow.conditions import ConditionSource
from rfdistill.flow.fields import CallCounter, VelocityField
from rfdistill.flow.sampling import Sampling, sample_batches
from rfdistill.runtime import ranks
from rfdistill.storage import atomic
from rfdistill.storage.cache import Cache

log = logging.getLogger(__name__)

PREVIEW_IMAGES = 20


@dataclass(frozen=True)
class SampleRequest:
    """Says which samples to generate: the `key` of their noise, their count, the sampler and their labels.

    Fields that are compared get the same request, so that they share noise and labels. Where `labels` are conditions,
    `examples` are the real ones that they belong to, as the network sees them. Samples with a `source`, which
    identifies their field and their labels, are drawn once and kept in the cache.
    """

    key: keys.Key
    count: int
    sampling: Sampling
    labels: ConditionSource | None
    examples: ImageSet | None = None
    source: str | None = None
    noise_rows: list[int] | None = None  # the index of each sample's noise, if that is not its own

    @property
    def cache_key(self) -> dict[str, object]:
        """All that decides each rank's samples, if they have a `source`."""
        sizes = {"count": self.count, "ranks": ranks.get_world_size()}
        return {"source": self.source, "key": self.key, "sampling": self.sampling.to_record(), **sizes}

    @property
    def class_labels(self) -> Tensor | None:
        """The class labels that the samples are given, which are fixed and not drawn at random, or None."""
        return self.labels if isinstance(self.labels, Tensor) else None

    @property
    def true_classes(self) -> Tensor | None:
        """The class that each sample should show, if that is known: its label, or that of its condition's example."""
        if self.examples is None or self.examples.labels is None:
            return self.class_labels
        return torch.from_numpy(self.examples.labels[self.examples.rows]).long()


@dataclass(frozen=True)
class SampleFeatures:
    """What is kept of a field's samples: their features by extractor, and the first few as uint8 images.

    `accuracy` and `confidence` are the classifier's, on the requested labels. `calls` is the network calls per sample,
    which is 0 for samples from the cache.
    """

    features: dict[str, Tensor]
    preview: Tensor
    accuracy: float | None
    confidence: float | None
    calls: int


@dataclass
class Evaluator:
    """Generates samples from a field, and extracts the features of samples and real images, from which they are scored.

    Samples are generated with `shape` in `space` (pixels or latents), and decoded to 8-bit images for the extractors.
    """

    shape: tuple[int, ...]
    space: Space
    extractors: dict[str, FeatureExtractor]
    classifier: Classifier | None
    cache: Cache
    batch_size: int
    device: torch.device
    preview_size: int = PREVIEW_IMAGES  # how many of a field's samples are kept as images
    energy_features: Callable[[Tensor], Tensor] | None = None  # for a model with conditions
    _references: dict[tuple[str, str], ReferenceFeatures] = field(default_factory=dict, init=False)

    def iter_samples(self, velocity: VelocityField, request: SampleRequest) -> Iterable[Tensor]:
        """Yield this rank's share of the requested samples in batches, not yet decoded."""
        if request.source is None:
            return self._generate(velocity, request)
        rank = ranks.get_rank()

        def build(folder: Path) -> None:
            """Draw the samples into the new cache entry `folder`, a file for each batch."""
            for stale in folder.glob(f"{rank}-*.pt"):  # an interrupted start may have had another batch size
                stale.unlink()
            for index, x in enumerate(self._generate(velocity, request)):
                atomic.write_tensors(folder / f"{rank}-{index:08}.pt", x.cpu())
            ranks.all_gather(None)  # every rank has written its part

        entry = self.cache.get_or_build("samples", request.cache_key, build)
        return (torch.load(path, self.device, weights_only=True) for path in sorted(entry.glob(f"{rank}-*.pt")))

    def _generate(self, velocity: VelocityField, request: SampleRequest) -> Iterable[Tensor]:
        """Generate this rank's share of the requested samples, in batches."""
        indices = ranks.shard_range(range(request.count))
        batches = sample_batches(
            velocity,
            request.key,
            indices,
            self.shape,
            request.sampling,
            request.labels,
            self.batch_size,
            self.device,
            request.noise_rows,
        )
        hidden = ranks.get_rank() > 0 or not sys.stderr.isatty()
        batch_count = math.ceil(len(indices) / self.batch_size)
        for x in tqdm(batches, desc="sampling", total=batch_count, leave=False, disable=hidden):
            require(x.isfinite().all(), "Sampling gave NaN or infinite values: try trainer.precision=32.")
            yield x

    def to_pixels(self, x: Tensor) -> Tensor:
        """Decode samples from the network's space to uint8 images. Those that are no images stay as they are."""
        return to_samples(self.space, x)

    @torch.no_grad()
    def sample_and_extract(
        self,
        velocity: VelocityField,
        request: SampleRequest,
        names: Sequence[str],
        point_extractors: Mapping[str, Callable[[Tensor], Tensor]] = {},
    ) -> SampleFeatures:
        """Generate the requested samples, and return their features, gathered from all ranks.

        `names` selects among the evaluator's extractors, which take decoded images. `point_extractors` take the samples
        in the network's space, before decoding.
        """
        features: dict[str, list[Tensor]] = {name: [] for name in (*names, *point_extractors)}
        preview: list[Tensor] = []
        probability_batches: list[Tensor] = []
        counter, classes = CallCounter(velocity), request.true_classes
        for x in self.iter_samples(counter, request):
            for name, extract in point_extractors.items():
                features[name].append(extract(x).cpu())
            if not names:  # decoding latents is costly
                continue
            pixels = self.to_pixels(x)
            for name in names:
                features[name].append(self.extractors[name](pixels))
            if sum(map(len, preview)) < self.preview_size:
                preview.append(pixels.cpu())
            if self.classifier and classes is not None:
                probability_batches.append(self.classifier(pixels).softmax(1).cpu())
        accuracy = confidence = None
        if self.classifier and classes is not None and names:
            probabilities = gather_batches(probability_batches)
            accuracy = float((probabilities.argmax(1) == classes).double().mean())
            confidence = float(probabilities.gather(1, classes[:, None]).double().mean())
        return SampleFeatures(
            features={name: gather_batches(parts) for name, parts in features.items()},
            calls=round(sum(ranks.all_gather(counter.total_calls)) / request.count),
            preview=gather_batches(preview)[: self.preview_size].clone() if names else torch.empty(0),
            accuracy=accuracy,
            confidence=confidence,
        )

    def load_reference(self, name: str, images: ImageSet) -> ReferenceFeatures:
        """Return the features of real `images` under the extractor `name`, computing and caching them on first use.

        The cache is keyed by content. torch-fidelity's is not used, since it is keyed by names alone.
        """
        extractor = self.extractors[name]

        def build(folder: Path) -> None:
            """Extract the images' features, and save them in the new cache entry `folder`."""
            log.info("Extracting %s features of %d real examples", name, len(images))
            features = torch.cat([extractor(pixels) for pixels in images.iter_batches(self.batch_size)])
            atomic.write_tensors(folder / "features.pt", features)

        if (name, images.digest) not in self._references:
            key = {"images": images.digest, "features": [name, extractor.digest, extractor.precision.dtype_name]}
            entry = ranks.run_on_rank_zero(lambda: self.cache.get_or_build("features", key, build))
            features = torch.load(entry / "features.pt", weights_only=True)
            self._references[name, images.digest] = extractor.reference_class(features, self.device)
        return self._references[name, images.digest]


def gather_batches(batches: list[Tensor]) -> Tensor:
    """Concatenate the batches of all ranks, in rank order, which is the order of their noise."""
    return torch.cat([batch for rank_batches in ranks.all_gather(batches) for batch in rank_batches])
