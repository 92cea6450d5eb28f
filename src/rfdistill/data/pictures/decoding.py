"""Surveying a user's images, and then decoding them once into the cache."""

import io
import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from functools import cache, cached_property, partial
from pathlib import Path
from typing import ClassVar

import numpy as np

from rfdistill.data.containers.arrays import Part
from rfdistill.data.containers.files import ReadState, digest_path
from rfdistill.data.images import Shape
from rfdistill.data.pictures.axes import iter_array_records
from rfdistill.data.pictures.depth import MIN_PEAK, BitDepth, resolve_depths
from rfdistill.data.pictures.pillow import ImageRecord, read_pages
from rfdistill.data.pictures.resizing import describe_resizing, resize_and_crop
from rfdistill.data.stored_rows import StoredRows, write_rows
from rfdistill.errors import UserError, require
from rfdistill.settings.data import DataSettings
from rfdistill.storage import atomic
from rfdistill.storage.cache import Cache
from rfdistill.storage.formats import json_digest, read_json

log = logging.getLogger(__name__)


@dataclass
class ImageSurvey:
    """What a first pass learns of the images, from which their shape and bit depth are chosen."""

    pages: list[int] = field(default_factory=list)  # how many images each row has, as a TIFF may have several
    sizes: list[list[int]] = field(default_factory=list)  # height, width, how many
    colour: bool = False  # whether the channels of any image differ
    ranges: dict[str, list[float]] = field(default_factory=dict)  # least and greatest value seen, by kind of record
    notes: list[str] = field(default_factory=list)


@dataclass
class Decoder:
    """Surveys the images in `parts`, and decodes them into the cache.

    Images with a side beyond `largest_guessed_side` are refused, unless the settings choose their size.
    """

    parts: Sequence[Part]
    settings: DataSettings
    cache: Cache
    largest_guessed_side: float = 256
    key_prefix: ClassVar[str] = "data."  # of the keys `bits` and `range`, as messages advise them

    @cached_property
    def cache_key(self) -> dict[str, object]:
        """The part of a cache key that identifies the images, by their names and the contents of their files."""
        digest = cache(digest_path)
        parts = [
            (
                part.file.member,
                digest(part.file.path),
                None if part.array is None else (part.array.name, part.array.shape),
            )
            for part in self.parts
        ]
        has_arrays = not all(part.is_encoded for part in self.parts)  # whose axes the channels can decide
        return {"parts": json_digest(parts), "channels": self.settings.channels if has_arrays else None}

    @cached_property
    def _survey_key(self) -> dict[str, object]:
        return {**self.cache_key, "limits": [self.settings.max_pixels, self.settings.max_bytes]}

    def _cache_survey(self, compute: Callable[[], ImageSurvey]) -> ImageSurvey:
        """Return the survey in the cache, after storing what `compute` returns if there is none."""
        entry = self.cache.get_or_build(
            "surveys", self._survey_key, lambda folder: atomic.write_json(folder / "survey.json", vars(compute()))
        )
        return ImageSurvey(**read_json(entry / "survey.json"))

    @cached_property
    def survey(self) -> ImageSurvey:
        """The images' counts, sizes and value ranges, from the cache or else from a pass over the files.

        Only `decode` stores it, so that data which is refused leaves nothing behind.
        """
        is_cached = self.cache.has_entry("surveys", self._survey_key)
        return self._cache_survey(self._compute_survey) if is_cached else self._compute_survey()

    @property
    def nbytes(self) -> int:
        """The size of all images when decoded."""
        return sum(self.survey.pages) * math.prod(self._choose_shape())

    def decode(self) -> StoredRows:
        """Return all images as uint8 of one shape, decoding them into the cache unless they are there already."""
        survey, shape, depths = self.survey, self._choose_shape(), self.resolve_depths()
        _, height, width = shape
        ReadState.from_settings(self.settings).count_bytes(self.nbytes, f"At {height} × {width}, the data")
        self._cache_survey(lambda: survey)
        key = {**self.cache_key, "shape": shape, "depths": {kind: asdict(depth) for kind, depth in depths.items()}}
        entry = self.cache.get_or_build("images", key, partial(self._write_images, shape, depths))

        resized = sum(number for *size, number in survey.sizes if size != [height, width])
        notes = survey.notes + describe_resizing(resized, survey.colour, shape)
        depth = " and ".join(str(depths[kind]) for kind in survey.ranges)
        return StoredRows(entry, (sum(survey.pages), *shape), np.dtype(np.uint8), depth, notes, survey.pages)

    def resolve_depths(self) -> dict[str, BitDepth]:
        """Return which stored values are black and white, for each kind of record in the files."""
        return resolve_depths(self.survey.ranges, self.settings.bits, self.settings.range, self.key_prefix)

    def iter_rows(self, state: ReadState) -> Iterator[Iterator[ImageRecord]]:
        """Yield the records of each row in order: those of a picture's pages, or the one of an array's row."""
        for part in self.parts:
            if part.array is None:
                with part.file.open() as stream:
                    yield read_pages(stream, part.file.display_name, state)
            elif part.array.is_encoded:
                for row, content in enumerate(cell for chunk in part.array.iter_chunks() for cell in chunk):
                    yield read_pages(io.BytesIO(content), f"{part.array.display_name}, row {row}", state)
            else:
                yield from (iter([record]) for record in iter_array_records(part.array, self.settings.channels, state))

    def iter_records(self) -> Iterator[ImageRecord]:
        """Yield the record of every image in order."""
        return (record for row in self.iter_rows(ReadState.from_settings(self.settings)) for record in row)

    def _compute_survey(self) -> ImageSurvey:
        """Pass over all images, and collect their counts, sizes and value ranges."""
        state, survey = ReadState.from_settings(self.settings), ImageSurvey()
        sizes: Counter[tuple[int, int]] = Counter()
        for records in self.iter_rows(state):
            survey.pages.append(0)
            for record in records:
                survey.pages[-1] += 1
                sizes[record.size] += 1
                # About the least that it takes when decoded, so that too much is refused before all of it is read.
                sides = self.settings.image_size or [int(min(*record.size, self.largest_guessed_side))]
                state.count_bytes(sides[0] * sides[-1], "The data")
                _measure_values(record, survey)
        survey.sizes = [[height, width, count] for (height, width), count in sizes.items()]
        survey.notes = [f"{count} {note}." for note, count in Counter(state.notes).items()]
        if stacks := [count for count in survey.pages if count > 1]:
            survey.notes.append(f"{len(stacks)} files of several pages or frames give {sum(stacks)} images.")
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
        log.info("Decoding %d images", sum(self.survey.pages))
        images = (depths[record.kind].read_as_uint8(record, self.key_prefix) for record in self.iter_records())
        write_rows(folder, (resize_and_crop(image, shape) for image in images))


def _measure_values(record: ImageRecord, survey: ImageSurvey) -> None:
    """Add an image's range and colour to `survey`. It is decoded only if it could still change the depth or colour."""
    low, high = survey.ranges.get(record.kind, (np.inf, -np.inf))
    if high < MIN_PEAK.get(record.kind, np.inf) or not (survey.colour or record.gray):
        values = record.values()
        require(np.isfinite(values).all(), f"{record.display_name} holds NaN or infinite values: remove it.")
        survey.ranges[record.kind] = [min(low, float(values.min())), max(high, float(values.max()))]
        survey.colour |= bool((values != values[..., :1]).any())
