"""The small classifier behind Feature-FD, accuracy and confidence, trained on the real training images."""

import logging
import math
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from rfdistill.data.images import ImageSet, normalize_pixels
from rfdistill.flow import keys
from rfdistill.runtime import ranks
from rfdistill.storage import atomic
from rfdistill.storage.cache import Cache

log = logging.getLogger(__name__)

_MAX_SIDE = 32
_BATCH_SIZE = 128


class Classifier(nn.Module):
    """A small image classifier: two convolutions, 128 features, then class logits. It averages large images down."""

    def __init__(self, shape: tuple[int, ...], classes: int) -> None:
        super().__init__()
        channels, *sides = shape
        self._size = [min(side, _MAX_SIDE) for side in sides]
        height, width = (math.ceil(side / 4) for side in self._size)  # after the two poolings
        self.body = nn.Sequential(
            nn.Conv2d(channels, 32, 3, padding=1),
            nn.ReLU(),
            nn.MaxPool2d(2, ceil_mode=True),
            nn.Conv2d(32, 64, 3, padding=1),
            nn.ReLU(),
            nn.MaxPool2d(2, ceil_mode=True),
            nn.Flatten(),
            nn.Linear(64 * height * width, 128),
            nn.ReLU(),
        )
        self.head = nn.Linear(128, classes)

    def features(self, pixels: Tensor) -> Tensor:
        """Return the last hidden layer `[B, 128]` for uint8 images `[B, C, H, W]`."""
        x = F.adaptive_avg_pool2d(normalize_pixels(pixels), (self._size[0], self._size[1]))
        return self.body(x.to(memory_format=torch.channels_last))

    def forward(self, pixels: Tensor) -> Tensor:
        return self.head(self.features(pixels))


def load_or_train_classifier(
    images: ImageSet, classes: int, steps: int, cache: Cache, device: torch.device
) -> Classifier:
    """Return the frozen classifier of these `images` from the cache, training it first if it is not there.

    It does not depend on the run's seed, so that runs which differ in seed are scored in the same features.
    """

    def build(folder: Path) -> None:
        """Train the classifier, and save its weights in the new cache entry `folder`."""
        atomic.write_tensors(folder / "weights.pt", _train_classifier(images, classes, steps, device).state_dict())

    key = {"images": images.digest, "classes": classes, "steps": steps}
    entry = ranks.run_on_rank_zero(lambda: cache.get_or_build("classifiers", key, build))
    classifier = Classifier(images.shape, classes)
    classifier.load_state_dict(torch.load(entry / "weights.pt", map_location="cpu", weights_only=True))
    return classifier.requires_grad_(False).eval().to(device)


def _train_classifier(images: ImageSet, classes: int, steps: int, device: torch.device) -> Classifier:
    """Train a new classifier with Adam and a linearly decaying learning rate, from a fixed seed."""
    log.info("Training the classifier for %d steps", steps)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(keys.seed_from_key(("classifier",)))
        classifier = Classifier(images.shape, classes).to(device)
    optimizer = torch.optim.Adam(classifier.parameters(), lr=2e-3)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, start_factor=1.0, end_factor=0.0, total_iters=steps)
    generator = keys.make_generator(("classifier", "batches"))
    for _ in range(steps):
        indices = torch.randint(len(images), (_BATCH_SIZE,), generator=generator)
        pixels, labels = images[indices.numpy()].read()
        assert labels is not None
        optimizer.zero_grad()
        F.cross_entropy(classifier(pixels.to(device)), labels.to(device)).backward()
        optimizer.step()
        schedule.step()
    return classifier
