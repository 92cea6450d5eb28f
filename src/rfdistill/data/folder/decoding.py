"""A user's images, looked over and then decoded once, into a file in the cache that is mapped into memory."""

import hashlib
import logging
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path, PurePosixPath

import numpy as np
from PIL import Image, ImageOps

from rfdistill.data.containers import arrays, parquet, pictures
from rfdistill.data.containers.records import DataFile, ImageRecord, ReadState
from rfdistill.data.folder.depth import BRIGHT, BitDepth, resolve_depths
from rfdistill.data.images import Shape
from rfdistill.errors import UserError, require
from rfdistill.settings.data import DataSettings
from rfdistill.storage import atomic
from rfdistill.storage.cache import Cache
from rfdistill.storage.formats import json_digest, read_json

log = logging.getLogger(__name__)

HASH_BYTES = 16
_LARGEST_GUESSED_SIDE = 256


def holds_images(member: DataFile) -> bool:
    return member.suffix in pictures.image_suffixes() | arrays.SUFFIXES | parquet.SUFFIXES


def new_read_state(settings: DataSettings) -> ReadState:
    return ReadState(settings.max_pixels, settings.max_bytes, settings.channels)


@dataclass
class ImageSurvey:
    """`counts` has the images of each member. `columns` and `splits` have what containers say of each image."""

    counts: list[int] = field(default_factory=list)
    sizes: list[list[int]] = field(default_factory=list)  # height, width, how many
    colour: bool = False
    ranges: dict[str, list[float]] = field(default_factory=dict)
    columns: dict[str, list[str]] = field(default_factory=dict)
    splits: list[str | None] = field(default_factory=list)
    names: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class DecodedImages:
    """`folder` is the cache's entry."""

    folder: Path
    shape: Shape
    count: int
    depth: str
    notes: list[str]

    def pixels(self) -> np.ndarray:
        return np.memmap(self.folder / "pixels.bin", np.uint8, "r", shape=(self.count, *self.shape))

    def hashes(self) -> list[str]:
        content = (self.folder / "hashes.bin").read_bytes()
        return [content[start : start + HASH_BYTES].hex() for start in range(0, len(content), HASH_BYTES)]


@dataclass
class Decoder:
    """Of `members` that all hold images, or are arrays of their labels."""

    members: list[DataFile]
    settings: DataSettings
    cache: Cache

    @cached_property
    def cache_key(self) -> dict[str, object]:
        files = json_digest([(member.name.as_posix(), member.digest()) for member in self.members])
        return {"members": files}

    @cached_property
    def survey(self) -> ImageSurvey:
        def build(folder: Path) -> None:
            atomic.write_json(folder / "survey.json", asdict(self._survey()))

        limits = [self.settings.max_pixels, self.settings.max_bytes]
        # The channels can decide how an array's axes are read.
        channels = self.settings.channels if any(member.suffix in arrays.SUFFIXES for member in self.members) else None
        entry = self.cache.get_or_build("surveys", {**self.cache_key, "limits": limits, "channels": channels}, build)
        return ImageSurvey(**read_json(entry / "survey.json"))

    def decode(self) -> DecodedImages:
        survey, settings = self.survey, self.settings
        count, shape = sum(survey.counts), self._shape()
        found = self.resolve_depths()
        new_read_state(settings).count_bytes(count * int(np.prod(shape)), f"At {shape[1]} × {shape[2]}, the data")
        key = {**self.cache_key, "shape": shape, "depths": {kind: asdict(depth) for kind, depth in found.items()}}
        entry = self.cache.get_or_build("images", key, lambda folder: self._decode(shape, found, folder))
        notes = list(survey.notes)
        if resized := sum(number for *size, number in survey.sizes if tuple(size) != shape[1:]):
            notes.append(f"{resized} images are resized and centre-cropped to {shape[1]} × {shape[2]}.")
        if shape[0] == 1 and survey.colour:
            notes.append("Colour images are converted to gray, since one channel is asked for.")
        return DecodedImages(entry, shape, count, " and ".join(str(found[kind]) for kind in survey.ranges), notes)

    def resolve_depths(self) -> dict[str, BitDepth]:
        """Return which stored values are black and white, for each kind of record in the files."""
        return resolve_depths(self.survey.ranges, self.settings.bits, self.settings.range)

    def iter_records(self, reading: ReadState) -> Iterator[tuple[int, ImageRecord]]:
        beside: dict[PurePosixPath, list[arrays.LazyArray]] = defaultdict(list)
        for member in self.members:
            if member.suffix == ".npy" and (array := arrays.open_array(member)).is_column:
                beside[member.name.parent].append(array)
        for index, member in enumerate(self.members):
            if member.suffix in arrays.SUFFIXES:
                records = arrays.read_records(member, reading, beside)
            else:
                records = (parquet if member.suffix in parquet.SUFFIXES else pictures).read(member, reading)
            yield from ((index, record) for record in records)

    def _survey(self) -> ImageSurvey:
        """It looks at an image's values only while they can still change what it finds."""
        reading, survey = new_read_state(self.settings), ImageSurvey([0] * len(self.members))
        sizes: Counter[tuple[int, int]] = Counter()
        for row, (index, record) in enumerate(self.iter_records(reading)):
            survey.counts[index] += 1
            survey.splits.append(record.split)
            sizes[record.size] += 1
            for name, value in record.columns.items():
                column = survey.columns.setdefault(name, [])
                column += [""] * (row - len(column)) + [value]
            low, high = survey.ranges.get(record.kind, (np.inf, -np.inf))
            if high < BRIGHT.get(record.kind, np.inf) or not (survey.colour or record.gray):
                values = record.values()
                require(np.isfinite(values).all(), f"{record.display_name} holds NaN or infinite values: remove it.")
                survey.ranges[record.kind] = [min(low, float(values.min())), max(high, float(values.max()))]
                survey.colour |= bool((values != values[..., :1]).any())
        for column in survey.columns.values():
            column += [""] * (len(survey.splits) - len(column))
        survey.sizes, survey.names = [[*size, count] for size, count in sizes.items()], reading.names
        survey.notes = [f"{count} {note}." for note, count in Counter(reading.notes).items()]
        paged = [
            n
            for member, n in zip(self.members, survey.counts, strict=True)
            if n > 1 and member.suffix in pictures.image_suffixes()
        ]
        survey.notes += [f"{len(paged)} files of several pages or frames give {sum(paged)} images."] * bool(paged)
        return survey

    def _shape(self) -> Shape:
        settings, sizes = self.settings, {(height, width): count for height, width, count in self.survey.sizes}
        channels = settings.channels or (3 if self.survey.colour else 1)
        if settings.image_size:
            return channels, settings.image_size[0], settings.image_size[-1]
        height, width = max(sizes, key=lambda size: (sizes[size], size))
        if 2 * sizes[height, width] <= sum(sizes.values()):
            # No usual size: the median short side, rounded down to one that U-Nets can halve.
            side = int(np.median(np.repeat([min(size) for size in sizes], list(sizes.values()))))
            height = width = side // 8 * 8 or side
        if max(height, width) > _LARGEST_GUESSED_SIDE:
            raise UserError(
                f"The images are about {height} × {width}, which is large for a pixel-space model: "
                "choose a size with data.image_size, as in data.image_size=64."
            )
        return channels, height, width

    def _decode(self, shape: Shape, found: dict[str, BitDepth], folder: Path) -> None:
        log.info("Decoding %d images", sum(self.survey.counts))
        with (folder / "pixels.bin").open("wb") as output, (folder / "hashes.bin").open("wb") as hashes:
            for _, record in self.iter_records(new_read_state(self.settings)):
                pixels = _fitted(found[record.kind].to_bytes(record), shape).tobytes()
                output.write(pixels)
                hashes.write(hashlib.sha256(pixels).digest()[:HASH_BYTES])


def _fitted(pixels: np.ndarray, shape: Shape) -> np.ndarray:
    """`[H, W, 1 | 3]` → `[C, H, W]`, resized to cover `shape` and centre-cropped."""
    channels, height, width = shape
    if pixels.shape == (height, width, channels):
        return pixels.transpose(2, 0, 1)
    image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else np.ascontiguousarray(pixels))
    if image.size != (width, height):
        image = ImageOps.fit(image, (width, height), Image.Resampling.LANCZOS)
    return (
        np.asarray(image.convert("L"))[None] if channels == 1 else np.asarray(image.convert("RGB")).transpose(2, 0, 1)
    )
