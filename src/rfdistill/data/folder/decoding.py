"""Surveying a user's images, and then decoding them once into a file in the cache that is mapped into memory."""

import hashlib
import logging
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from pathlib import Path, PurePosixPath
from typing import ClassVar

import numpy as np

from rfdistill.data.containers import arrays, binary, parquet, pictures
from rfdistill.data.containers.records import DataFile, ImageRecord, ReadState
from rfdistill.data.folder.depth import MIN_PEAK, BitDepth, resolve_depths
from rfdistill.data.images import Shape
from rfdistill.data.resizing import describe_resizing, resize_and_crop
from rfdistill.errors import UserError, require
from rfdistill.settings.data import DataSettings
from rfdistill.storage import atomic
from rfdistill.storage.cache import Cache
from rfdistill.storage.formats import json_digest, read_json

log = logging.getLogger(__name__)

HASH_BYTES = 16


def new_read_state(settings: DataSettings) -> ReadState:
    """Return the state for a new pass over the files, with the size limits in `settings`."""
    return ReadState(max_pixels=settings.max_pixels, max_bytes=settings.max_bytes, channels=settings.channels)


@dataclass
class ImageSurvey:
    """What a first pass over the files learns of their images, from which shape, bit depth and labels are chosen."""

    counts: list[int] = field(default_factory=list)  # of the images in each file
    sizes: list[list[int]] = field(default_factory=list)  # height, width, how many
    colour: bool = False  # whether the channels of any image differ
    ranges: dict[str, list[float]] = field(default_factory=dict)  # least and greatest value seen, by kind of record
    columns: dict[str, list[str]] = field(default_factory=dict)  # what containers store with each image
    splits: list[str | None] = field(default_factory=list)  # where containers put each image
    names: dict[str, list[str]] = field(default_factory=dict)  # of the classes that a column numbers
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class DecodedImages:
    """A data set's images, decoded to uint8 of one shape, in the cache entry `folder`.

    `depth` describes the values that they were decoded from, such as "16 bits".
    """

    folder: Path
    shape: Shape
    count: int
    depth: str
    notes: list[str]

    def open_pixels(self) -> np.ndarray:
        """Return all images as uint8 `[N, C, H, W]`, mapped read-only into memory."""
        return np.memmap(self.folder / "pixels.bin", np.uint8, "r", shape=(self.count, *self.shape))

    def read_hashes(self) -> list[str]:
        """Return the hash of each image's decoded pixels, in hexadecimal."""
        content = (self.folder / "hashes.bin").read_bytes()
        return [content[start : start + HASH_BYTES].hex() for start in range(0, len(content), HASH_BYTES)]


@dataclass
class Decoder:
    """Surveys the images in a list of files, and decodes them into the cache.

    `files` are those files. Each holds images, or their labels or class names.
    """

    files: list[DataFile]
    settings: DataSettings
    cache: Cache
    key_prefix: ClassVar[str] = "data."  # of the keys `bits` and `range`, as messages advise them
    largest_guessed_side: ClassVar[float] = 256

    @cached_property
    def cache_key(self) -> dict[str, object]:
        """The part of a cache key that identifies the files, by their names and contents."""
        return {"members": json_digest([(file.name.as_posix(), file.digest()) for file in self.files])}

    @cached_property
    def _survey_key(self) -> dict[str, object]:
        """The key of the survey in the cache."""
        has_arrays = any(file.suffix in arrays.SUFFIXES or binary.find_format(file) for file in self.files)
        return {
            **self.cache_key,
            "limits": [self.settings.max_pixels, self.settings.max_bytes],
            "channels": self.settings.channels if has_arrays else None,  # they can decide how an array's axes are read
        }

    def _cache_survey(self, compute: Callable[[], ImageSurvey]) -> ImageSurvey:
        """Return the survey in the cache, after storing what `compute` returns if there is none."""
        entry = self.cache.get_or_build(
            "surveys", self._survey_key, lambda folder: atomic.write_json(folder / "survey.json", asdict(compute()))
        )
        return ImageSurvey(**read_json(entry / "survey.json"))

    @cached_property
    def survey(self) -> ImageSurvey:
        """The images' counts, sizes, value ranges and columns, from the cache or else from a pass over the files.

        Only `decode` stores it, so that data which is refused leaves nothing behind.
        """
        is_cached = self.cache.has_entry("surveys", self._survey_key)
        return self._cache_survey(self._compute_survey) if is_cached else self._compute_survey()

    @property
    def nbytes(self) -> int:
        """The size of all images when decoded."""
        return sum(self.survey.counts) * math.prod(self._choose_shape())

    def decode(self) -> DecodedImages:
        """Return all images as uint8 of one shape, decoding them into the cache unless they are there already."""
        survey = self.survey
        count, shape = sum(survey.counts), self._choose_shape()
        _, height, width = shape
        depths = self.resolve_depths()
        new_read_state(self.settings).count_bytes(self.nbytes, f"At {height} × {width}, the data")
        self._cache_survey(lambda: survey)
        key = {**self.cache_key, "shape": shape, "depths": {kind: asdict(depth) for kind, depth in depths.items()}}
        entry = self.cache.get_or_build("images", key, partial(self._write_images, shape, depths))

        resized = sum(number for *size, number in survey.sizes if size != [height, width])
        notes = survey.notes + describe_resizing(resized, survey.colour, shape)
        depth = " and ".join(str(depths[kind]) for kind in survey.ranges)
        return DecodedImages(entry, shape, count, depth, notes)

    def resolve_depths(self) -> dict[str, BitDepth]:
        """Return which stored values are black and white, for each kind of record in the files."""
        return resolve_depths(self.survey.ranges, self.settings.bits, self.settings.range, self.key_prefix)

    def iter_records(self, state: ReadState) -> Iterator[tuple[int, ImageRecord]]:
        """Yield the record of every image in order, each with the index of the file that holds it."""
        columns_by_folder: dict[PurePosixPath, list[arrays.LazyArray]] = defaultdict(list)
        for file in self.files:
            if file.suffix == ".npy" and (array := arrays.open_array(file)).is_column:
                columns_by_folder[file.name.parent].append(array)
        for index, file in enumerate(self.files):
            if file.suffix in arrays.SUFFIXES:
                records = arrays.read_records(file, state, columns_by_folder)
            elif file.suffix in parquet.SUFFIXES:
                records = parquet.read_records(file, state)
            elif file.suffix in pictures.image_suffixes():
                records = pictures.read_records(file, state)
            elif binary_format := binary.find_format(file):
                records = binary_format.read_records(file, self.files, state)
            else:  # the names of a binary format's classes
                continue
            for record in records:
                yield index, record

    def _compute_survey(self) -> ImageSurvey:
        """Pass over all images, and collect their counts, sizes, value ranges and columns.

        An image's pixels are decoded only while they could still change the bit depth or reveal colour.
        """
        state, decoded = new_read_state(self.settings), new_read_state(self.settings)
        survey = ImageSurvey(counts=[0] * len(self.files))
        sizes: Counter[tuple[int, int]] = Counter()
        for row, (index, record) in enumerate(self.iter_records(state)):
            survey.counts[index] += 1
            survey.splits.append(record.split)
            sizes[record.size] += 1
            # About the least that it takes when decoded, so that too much is refused before all of it is read.
            sides = self.settings.image_size or [int(min(*record.size, self.largest_guessed_side))]
            decoded.count_bytes(sides[0] * sides[-1], "The data")
            for name, value in record.columns.items():
                column = survey.columns.setdefault(name, [])
                column += [""] * (row - len(column))  # for the images before it that lack this column
                column.append(value)
            low, high = survey.ranges.get(record.kind, (np.inf, -np.inf))
            may_change_depth = high < MIN_PEAK.get(record.kind, np.inf)
            may_reveal_colour = not survey.colour and not record.gray
            if may_change_depth or may_reveal_colour:
                values = record.values()
                require(np.isfinite(values).all(), f"{record.display_name} holds NaN or infinite values: remove it.")
                survey.ranges[record.kind] = [min(low, float(values.min())), max(high, float(values.max()))]
                survey.colour |= bool((values != values[..., :1]).any())
        for column in survey.columns.values():
            column += [""] * (len(survey.splits) - len(column))
        survey.sizes = [[height, width, count] for (height, width), count in sizes.items()]
        survey.names = state.class_names
        survey.notes = [f"{count} {note}." for note, count in Counter(state.notes).items()]
        page_counts = [
            count
            for file, count in zip(self.files, survey.counts, strict=True)
            if count > 1 and file.suffix in pictures.image_suffixes()
        ]
        if page_counts:
            survey.notes.append(f"{len(page_counts)} files of several pages or frames give {sum(page_counts)} images.")
        return survey

    def _choose_shape(self) -> Shape:
        """Return the (C, H, W) to decode to: that of the settings, or else one that is typical of the images."""
        settings = self.settings
        count_by_size = {(height, width): count for height, width, count in self.survey.sizes}
        channels = settings.channels or (3 if self.survey.colour else 1)
        if settings.image_size:
            return channels, settings.image_size[0], settings.image_size[-1]
        height, width = max(count_by_size, key=lambda size: (count_by_size[size], size))
        if 2 * count_by_size[height, width] <= sum(count_by_size.values()):
            # No size has a majority: take the median short side, rounded down to one that U-Nets can halve.
            short_sides = np.repeat([min(size) for size in count_by_size], list(count_by_size.values()))
            side = int(np.median(short_sides))
            height = width = side // 8 * 8 or side
        if max(height, width) > self.largest_guessed_side:
            raise UserError(
                f"The images are about {height} × {width}, which is large for a pixel-space model: "
                "choose a size with data.image_size, as in data.image_size=64."
            )
        return channels, height, width

    def _write_images(self, shape: Shape, depths: dict[str, BitDepth], folder: Path) -> None:
        """Decode every image to uint8 of `shape`, and write the pixels and their hashes into `folder`."""
        log.info("Decoding %d images", sum(self.survey.counts))
        with (folder / "pixels.bin").open("wb") as pixel_file, (folder / "hashes.bin").open("wb") as hash_file:
            for _, record in self.iter_records(new_read_state(self.settings)):
                pixels = depths[record.kind].read_as_uint8(record, self.key_prefix)
                content = resize_and_crop(pixels, shape).tobytes()
                pixel_file.write(content)
                hash_file.write(hashlib.sha256(content).digest()[:HASH_BYTES])
