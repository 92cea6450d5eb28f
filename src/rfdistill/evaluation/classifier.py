"""The small classifier behind Feature-FD, accuracy and confidence, trained on the real training images."""

import logging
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

_LARGEST_SIDE = 32
_BATCH = 128


class Classifier(nn.Module):
    """Two convolutions, then 128 features, then the class scores. Larger images are averaged down."""

    def __init__(self, shape: tuple[int, ...], classes: int) -> None:
        super().__init__()
        channels, *sides = shape
        self._size = [min(side, _LARGEST_SIDE) for side in sides]
        height, width = (-(-side // 4) for side in self._size)
        self.body = nn.Sequential(
            *(nn.Conv2d(channels, 32, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2, ceil_mode=True)),
            *(nn.Conv2d(32, 64, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2, ceil_mode=True)),
            *(nn.Flatten(), nn.Linear(64 * height * width, 128), nn.ReLU()),
        )
        self.head = nn.Linear(128, classes)

    def features(self, pixels: Tensor) -> Tensor:
        x = F.adaptive_avg_pool2d(normalize_pixels(pixels), (self._size[0], self._size[1]))
        return self.body(x.to(memory_format=torch.channels_last))

    def forward(self, pixels: Tensor) -> Tensor:
        return self.head(self.features(pixels))


def load_or_train_classifier(
    images: ImageSet, classes: int, steps: int, cache: Cache, device: torch.device
) -> Classifier:
    """It does not depend on the run's seed, so that runs which differ in seed share one yardstick."""

    def build(folder: Path) -> None:
        atomic.write_tensors(folder / "weights.pt", _train(images, classes, steps, device).state_dict())

    key = {"images": images.digest, "classes": classes, "steps": steps}
    entry = ranks.run_on_rank_zero(lambda: cache.get_or_build("classifiers", key, build))
    classifier = Classifier(images.shape, classes)
    classifier.load_state_dict(torch.load(entry / "weights.pt", map_location="cpu", weights_only=True))
    return classifier.requires_grad_(False).eval().to(device)


def _train(images: ImageSet, classes: int, steps: int, device: torch.device) -> Classifier:
    log.info("Training the classifier for %d steps", steps)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(keys.seed_from_key(("classifier",)))
        classifier = Classifier(images.shape, classes).to(device)
    optimizer = torch.optim.Adam(classifier.parameters(), 2e-3)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
    random = keys.make_generator(("classifier", "batches"))
    for _ in range(steps):
        pixels, labels = images[torch.randint(len(images), (_BATCH,), generator=random).numpy()].read()
        assert labels is not None
        optimizer.zero_grad()
        F.cross_entropy(classifier(pixels.to(device)), labels.to(device)).backward()
        optimizer.step()
        schedule.step()
    return classifier
