"""Sets of examples, most often 8-bit images, with their labels and conditions, and a data set's three splits."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import cycle
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rfdistill.errors import require
from rfdistill.flow.conditions import Condition, Conditions
from rfdistill.flow.keys import Key
from rfdistill.settings.data import MIN_IMAGES

_SPLIT_FIELDS = ("train", "validation", "test", "labelled_test")
MIN_GROUPS = 2  # in a set that is scored: the spread between them gives its standard errors
Shape = tuple[int, int, int]  # channels, height, width


def normalize_pixels(pixels: Tensor) -> Tensor:
    """Map uint8 pixels to floats in [−1, 1]."""
    return pixels.float() / 127.5 - 1


def quantize_pixels(x: Tensor) -> Tensor:
    """Round and clamp floats in [−1, 1] to the uint8 image that a user would save."""
    return ((x + 1) * 127.5).round().clamp(0, 255).to(torch.uint8)


@dataclass(frozen=True, eq=False)
class ImageSet:
    """A selection of images with optional labels, which can be sliced without reading or copying any pixels.

    It holds the `rows` of `pixels` (uint8 `[N, C, H, W]`, perhaps a file mapped into memory) and of `labels`.
    `convert` maps stored values to the points that a network sees. For a latent model, `pixels` holds latents, and
    `mirrored` holds the latents of the mirrored images. For samples that are no images, it holds floats of any shape.
    `conditions` has further arrays, by the argument that takes them, with a row for each row of `pixels`:
    the same row, or else the one that `condition_rows` gives. `group_ids` numbers the rows that belong together.
    """

    pixels: np.ndarray
    labels: np.ndarray | None
    rows: np.ndarray
    convert: Callable[[Tensor], Tensor] = normalize_pixels
    mirrored: np.ndarray | None = None
    conditions: Mapping[str, np.ndarray] = field(default_factory=dict)
    condition_rows: np.ndarray | None = None
    latents: np.ndarray | None = None  # that the user has encoded, with a row for each row of `pixels`
    paths: np.ndarray | None = None  # that the teacher took to each row of `pixels`, if they are its own samples
    group_ids: np.ndarray | None = None  # one for each row of `pixels`

    @classmethod
    def from_arrays(cls, pixels: np.ndarray, labels: np.ndarray | None) -> "ImageSet":
        """Return the set of all images in `pixels`, in their order."""
        return cls(pixels, labels, rows=np.arange(len(pixels)))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, positions: slice | np.ndarray) -> "ImageSet":
        """Return the subset at `positions`, which shares these pixels."""
        return replace(self, rows=self.rows[positions])

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one example, which for an image is (C, H, W)."""
        return self.pixels.shape[1:]

    @property
    def holds_images(self) -> bool:
        """Whether the stored values are pixels."""
        return self.pixels.dtype == np.uint8

    @property
    def groups(self) -> np.ndarray | None:
        """The number `[N]` of each example's group, such as its episode, or None if the examples are independent."""
        return None if self.group_ids is None else self.group_ids[self.rows]

    def halves(self) -> tuple["ImageSet", "ImageSet"]:
        """Return two sets of about half of the examples each, in their order, which have no group in common."""
        if (groups := self.groups) is None:
            return self[: len(self) // 2], self[len(self) // 2 :]
        ids, sizes = np.unique(groups, return_counts=True)
        fewest = min(MIN_GROUPS, len(ids) // 2)
        count = np.clip(np.abs(sizes.cumsum() - len(self) / 2).argmin() + 1, fewest, len(ids) - fewest)
        is_first = np.isin(groups, ids[:count])
        return self[is_first], self[~is_first]

    @property
    def _rows_of_conditions(self) -> np.ndarray:
        """The row of each example in the arrays of `conditions`."""
        return self.rows if self.condition_rows is None else self.condition_rows[self.rows]

    def with_pixels(self, pixels: np.ndarray) -> "ImageSet":
        """Return examples with the labels and conditions of these, and with `pixels`, which has a row for each."""
        images = ImageSet.from_arrays(pixels, None if self.labels is None else self.labels[self.rows])
        return replace(
            images, conditions=self.conditions, condition_rows=self._rows_of_conditions, group_ids=self.groups
        )

    def read(self) -> tuple[Tensor, Tensor | None]:
        """Return all images as they are stored, `[N, C, H, W]`, and their labels `[N]` if they have any."""
        labels = None if self.labels is None else torch.from_numpy(self.labels[self.rows]).long()
        pixels = np.ascontiguousarray(self.pixels[self.rows])
        return torch.from_numpy(pixels), labels

    def read_conditions(self) -> Conditions:
        """Return the `conditions` of all examples, with floats as float32."""
        tensors = {name: torch.from_numpy(array[self._rows_of_conditions]) for name, array in self.conditions.items()}
        return Conditions(tensors).map(lambda tensor: tensor.float() if tensor.is_floating_point() else tensor)

    def read_points(self, flipped: Tensor | None = None) -> tuple[Tensor, Condition]:
        """Return all images as the network sees them, and their conditions or else their labels.

        The mask `flipped` says which to mirror.
        """
        values, labels = self.read()
        if flipped is not None and (self.mirrored is not None or values.dtype == torch.uint8):
            mirrored = values.flip(-1) if self.mirrored is None else torch.from_numpy(self.mirrored[self.rows])
            values = torch.where(flipped[:, None, None, None], mirrored, values)
        return self.convert(values), self.read_conditions() if self.conditions else labels

    def iter_batches(self, size: int) -> Iterator[Tensor]:
        """Yield the images as they are stored, without labels, in batches of up to `size`."""
        return (self[start : start + size].read()[0] for start in range(0, len(self), size))

    @cached_property
    def digest(self) -> str:
        """A short hash of the images' shape, pixels, labels and conditions, in their order."""
        hasher = hashlib.sha256(repr(self.shape).encode())
        for batch in self.iter_batches(256):
            hasher.update(batch.numpy().tobytes())
        if self.labels is not None:
            hasher.update(self.labels[self.rows].astype("<i8").tobytes())
        if self.latents is not None:
            hasher.update(ImageSet(self.latents, None, self.rows).digest.encode())
        for name, array in sorted(self.conditions.items()):
            hasher.update(f"{name}{ImageSet(array, None, self._rows_of_conditions).digest}".encode())
        return hasher.hexdigest()[:16]

    def match_labels(self, labels: Tensor) -> "ImageSet":
        """Select an image of the right class for each of `labels`, repeating none until its class runs out.

        Images of any class stand in for a class that has none here.
        """
        assert self.labels is not None
        image_labels = self.labels[self.rows]
        members = {label: np.flatnonzero(image_labels == label) for label in set(labels.tolist())}
        pools = {label: cycle(rows if len(rows) else range(len(self))) for label, rows in members.items()}
        return self[np.array([next(pools[label]) for label in labels.tolist()])]

    def make_label_sequence(self, count: int) -> Tensor | None:
        """Return `count` labels in the class proportions of these images, or None if they have no labels.

        The classes are interleaved, so that every prefix of the sequence is near those proportions too.
        """
        if self.labels is None:
            return None
        classes, sizes = np.unique(self.labels[self.rows], return_counts=True)
        shares = sizes / sizes.sum()
        # The k-th label of a class is due at position k / share.
        due_positions = [np.arange(int(count * share) + 2) / share for share in shares]
        labels = np.repeat(classes, [len(positions) for positions in due_positions])
        order = np.argsort(np.concatenate(due_positions), kind="stable")
        return torch.from_numpy(labels[order[:count]]).long()


@dataclass(frozen=True)
class StoredConditions:
    """The conditions of `examples` as a `ConditionSource`, since thousands of them may not fit in memory."""

    examples: ImageSet

    def __len__(self) -> int:
        return len(self.examples)

    def __getitem__(self, rows: slice | Tensor) -> Conditions:
        return self.examples[rows.numpy() if isinstance(rows, Tensor) else rows].read_conditions()


@dataclass(frozen=True)
class DrawnData:
    """Says that examples are the teacher's own, drawn in so many `calls` each, and for which `prompts` if any.

    Their last bits depend on the hardware, so `digest` is of how they were drawn. `validation_key` gave the noise of
    each validation row.
    """

    digest: str
    calls: int
    validation_key: Key
    prompts: Sequence[str] = ()


@dataclass(frozen=True)
class Splits:
    """A data set's training, validation and test images, with its class names.

    Each split is in random order, so its first n images are a fair sample of it. `rule` says how the images were
    divided, and `source` and `depth` say what was read. If the test images lack labels, the test risk is measured on
    `labelled_test`, which is held out of training. So is the validation split, unless the data `came_with_validation`.
    `is_test_given` says that the test split came with the data. If we cut it, a loaded teacher has probably seen it.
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
    came_with_validation: bool = False
    is_test_given: bool = False
    drawn: DrawnData | None = None
    file_content: bytes = field(default=b"", repr=False)  # what a run stores, to find these very splits again

    def __post_init__(self) -> None:
        """Raise `UserError` if a split has too few images to be scored."""
        sizes = self.sizes
        require(
            min(sizes.values()) >= MIN_IMAGES,
            f"Each split needs {MIN_IMAGES} examples or more, and they have {sizes}: "
            "add some, or change data.validation.",
        )

    @property
    def sizes(self) -> dict[str, int]:
        """The number of images in each split."""
        return {name: len(images) for name, images in self._by_name.items()}

    @property
    def _by_name(self) -> dict[str, ImageSet]:
        """The splits by name, with `labelled_test` only if there is one."""
        return {name: images for name in _SPLIT_FIELDS if (images := getattr(self, name)) is not None}

    @property
    def full_train(self) -> ImageSet:
        """The training set as the data set's makers give it, including the images that were held out of it here."""
        if self.drawn:  # each split has arrays of its own
            return self.train
        held_out = [self.labelled_test, None if self.came_with_validation else self.validation]
        rows = np.concatenate([part.rows for part in (self.train, *held_out) if part])
        return replace(self.train, rows=rows)

    def map(self, change: Callable[[ImageSet], ImageSet]) -> "Splits":
        """Return a copy in which `change` has been applied to every split."""
        changed: dict[str, Any] = {name: change(images) for name, images in self._by_name.items()}
        return replace(self, **changed)

    def summarize(self) -> list[str]:
        """Return lines for the terminal: the data's source, splits and classes, shape and range, and conditions."""
        pixels = self.train[:1000].read()[0]
        names = self.classes or []
        listed_names = ", ".join(names if len(names) <= 12 else [*names[:8], "…", names[-1]])
        classes = f"{len(names)} classes: {listed_names}" if names else "no classes"
        sizes = ", ".join(f"{count:,} {name}" for name, count in self.sizes.items())
        kind = f"from {self.depth}, as pixels" if self.train.holds_images else "as plain values"
        conditions = self.train.conditions.items()
        return [
            f"Data: {self.source}",
            f"  {sizes}; {classes}",
            f"  split: {self.rule}",
            f"  {format_shape(self.train.shape)} {kind} from {pixels.min():.3g} to {pixels.max():.3g}",
            *(f"  given {name}: {format_shape(array.shape[1:])}, {array.dtype}" for name, array in conditions),
        ]

    def to_record(self) -> dict[str, Any]:
        """Return what a run stores to identify its data: a digest, the shape, the classes, and how it was split."""
        digests = {name: (self.drawn or getattr(self, name)).digest for name in self.sizes}
        return {
            "digest": hashlib.sha256("".join(digests.values()).encode()).hexdigest()[:16],
            "shape": list(self.train.shape),
            "classes": self.classes,
            "splits": self.sizes,
            "split_rule": self.rule,
        }


def default_split_size(total: int, fraction: float, limit: int) -> int:
    """Return how many of `total` images to hold out: a `fraction` of them, between `MIN_IMAGES` and `limit`."""
    return min(max(round(total * fraction), MIN_IMAGES), limit)


def format_shape(shape: Sequence[int]) -> str:
    """Write the shape of one example for a reader, as "3 × 32 × 32"."""
    return " × ".join(map(str, shape)) or "one number"
