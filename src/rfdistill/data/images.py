"""8-bit images with optional labels, and the three disjoint splits of a data set."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import cycle
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rfdistill.errors import require
from rfdistill.settings.data import MIN_IMAGES

_PARTS = ("train", "validation", "test", "labelled_test")
Shape = tuple[int, int, int]  # channels, height, width


def normalize_pixels(pixels: Tensor) -> Tensor:
    """uint8 → [−1, 1]."""
    return pixels.float() / 127.5 - 1


def quantize_pixels(x: Tensor) -> Tensor:
    """[−1, 1] → the uint8 image that a user would save."""
    return ((x + 1) * 127.5).round().clamp(0, 255).to(torch.uint8)


@dataclass(frozen=True, eq=False)
class ImageSet:
    """The `rows` of `pixels` (uint8 `[N, C, H, W]`, perhaps a file mapped into memory) and of `labels`.

    `convert` gives the points that a network sees. Latents are stored in place of pixels, with those of the
    `mirrored` images beside them.
    """

    pixels: np.ndarray
    labels: np.ndarray | None
    rows: np.ndarray
    convert: Callable[[Tensor], Tensor] = normalize_pixels
    mirrored: np.ndarray | None = None

    @classmethod
    def from_arrays(cls, pixels: np.ndarray, labels: np.ndarray | None) -> "ImageSet":
        return cls(pixels, labels, np.arange(len(pixels)))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, positions: slice | np.ndarray) -> "ImageSet":
        return replace(self, rows=self.rows[positions])

    @property
    def shape(self) -> Shape:
        return self.pixels.shape[1:]

    def read(self) -> tuple[Tensor, Tensor | None]:
        labels = None if self.labels is None else torch.from_numpy(self.labels[self.rows]).long()
        return torch.from_numpy(np.ascontiguousarray(self.pixels[self.rows])), labels

    def read_points(self, flipped: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """`flipped` says which of the images to mirror."""
        values, labels = self.read()
        if flipped is not None and (self.mirrored is not None or values.dtype == torch.uint8):
            other = values.flip(-1) if self.mirrored is None else torch.from_numpy(self.mirrored[self.rows])
            values = torch.where(flipped[:, None, None, None], other, values)
        return self.convert(values), labels

    def iter_batches(self, size: int) -> Iterator[Tensor]:
        return (self[start : start + size].read()[0] for start in range(0, len(self), size))

    @cached_property
    def digest(self) -> str:
        hasher = hashlib.sha256(repr(self.shape).encode())
        for batch in self.iter_batches(256):
            hasher.update(batch.numpy().tobytes())
        if self.labels is not None:
            hasher.update(self.labels[self.rows].astype("<i8").tobytes())
        return hasher.hexdigest()[:16]

    def match_labels(self, labels: Tensor) -> "ImageSet":
        """An image for each of `labels`; different ones while their class has more."""
        assert self.labels is not None
        own = self.labels[self.rows]
        pools = {label: cycle(np.flatnonzero(own == label)) for label in set(labels.tolist())}
        return self[np.array([next(pools[label]) for label in labels.tolist()])]

    def label_sequence(self, count: int) -> Tensor | None:
        """`count` labels in these images' proportions, spread so that every prefix is near them too."""
        if self.labels is None:
            return None
        classes, sizes = np.unique(self.labels[self.rows], return_counts=True)
        shares = sizes / sizes.sum()
        due = [np.arange(int(count * share) + 2) / share for share in shares]
        labels = np.repeat(classes, [len(times) for times in due])
        return torch.from_numpy(labels[np.argsort(np.concatenate(due), kind="stable")[:count]]).long()


@dataclass(frozen=True)
class Splits:
    """Each split is in random order, so its first n images are a fair sample of it.

    `source` and `depth` say what was read. If the test images lack labels, `labelled_test` gives the test risk.
    """

    train: ImageSet
    validation: ImageSet
    test: ImageSet
    classes: list[str] | None
    rule: str
    notes: list[str] = field(default_factory=list)
    source: str = ""
    depth: str = "8 bits"
    labelled_test: ImageSet | None = None
    own_validation: bool = False

    def __post_init__(self) -> None:
        sizes = self.sizes
        require(
            min(sizes.values()) >= MIN_IMAGES,
            f"Each split needs {MIN_IMAGES} distinct images or more, and they have {sizes}: "
            "add images, or change data.validation.",
        )

    @property
    def sizes(self) -> dict[str, int]:
        return {name: len(images) for name, images in self._parts.items()}

    @property
    def _parts(self) -> dict[str, ImageSet]:
        return {name: images for name in _PARTS if (images := getattr(self, name)) is not None}

    @property
    def whole_train(self) -> ImageSet:
        """The training set as its makers give it, with what we held out of it."""
        held_out = [self.labelled_test, None if self.own_validation else self.validation]
        return replace(self.train, rows=np.concatenate([part.rows for part in (self.train, *held_out) if part]))

    def map(self, change: Callable[[ImageSet], ImageSet]) -> "Splits":
        changed: dict[str, Any] = {name: change(images) for name, images in self._parts.items()}
        return replace(self, **changed)

    def summary(self) -> list[str]:
        """Three lines on what was read."""
        pixels = self.train[:1000].read()[0]
        names, span = self.classes or [], f"from {pixels.min()} to {pixels.max()}"
        shown = ", ".join(names if len(names) <= 12 else [*names[:8], "…", names[-1]])
        return [
            f"Data: {self.source}",
            f"  {', '.join(f'{count:,} {name}' for name, count in self.sizes.items())}; "
            + (f"{len(names)} classes: {shown}" if names else "no classes"),
            f"  {' × '.join(map(str, self.train.shape))} from {self.depth}, as pixels {span}",
        ]

    def to_record(self) -> dict[str, Any]:
        digests = {name: getattr(self, name).digest for name in self.sizes}
        return {
            "digest": hashlib.sha256("".join(digests.values()).encode()).hexdigest()[:16],
            "shape": list(self.train.shape),
            "classes": self.classes,
            "splits": self.sizes,
            "split_rule": self.rule,
        }


def hold_out(images: ImageSet, count: int) -> tuple[ImageSet, ImageSet]:
    """The images but for the last `count`, and those."""
    cut = max(len(images) - count, 0)
    return images[:cut], images[cut:]


def default_split_size(total: int, share: float, most: int) -> int:
    return min(max(round(total * share), MIN_IMAGES), most)
