"""Reading a model's samples. Unlike real images they keep their copies and order, and may overshoot their range."""

import math
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from rfdistill.data.containers.files import ReadState, list_files
from rfdistill.data.images import ImageSet
from rfdistill.data.pictures.decoding import Decoder
from rfdistill.data.pictures.depth import BitDepth, infer_sample_range, resolve_depths
from rfdistill.data.selection.images import can_hold_images, describe_skipped_files, select_images
from rfdistill.data.stored_rows import StoredRows
from rfdistill.runtime import ranks
from rfdistill.settings.data import DataSettings
from rfdistill.storage.cache import Cache

_GRID = "grid.png"  # the overview that `rfdistill sample` writes beside its images
_DRAWN_VALUES = 10**6  # enough for a percentile


@dataclass(frozen=True)
class Samples:
    """Generated images, with a description of the values that they were decoded from, and notes for the user."""

    images: ImageSet
    depth: str
    notes: list[str]


def read_samples(root: Path, settings: DataSettings, cache: Cache) -> Samples:
    """Return every image at `root` in file order, without labels. `settings` has the `bits` and `range` of `score`."""
    decoded, notes = ranks.run_on_rank_zero(partial(_decode_samples, root, settings, cache))
    return Samples(ImageSet.from_arrays(decoded.open(), labels=None), decoded.depth, notes)


def _decode_samples(root: Path, settings: DataSettings, cache: Cache) -> tuple[StoredRows, list[str]]:
    """Decode the samples into the cache, and return them with notes on what was changed or left out."""
    with ExitStack() as open_archives:
        state = ReadState.from_settings(settings)
        files = list_files(root, can_hold_images, state, open_archives)
        kept = [file for file in files if file.name.name != _GRID]
        kept = kept if any(map(can_hold_images, kept)) else files
        selection = select_images(root, kept, state)
        decoder = _SampleDecoder(selection.samples, settings, cache, largest_guessed_side=math.inf)
        decoded = decoder.decode()
        notes = (
            state.notes + decoded.notes + decoder.describe_clipping() + describe_skipped_files(selection.other_files)
        )
    if kept != files:
        notes.append(f"{_GRID} is left out.")
    return decoded, notes


class _SampleDecoder(Decoder):
    """An image decoder that judges the range of floats by the bulk of their values, and not by their extremes."""

    key_prefix = ""

    def resolve_depths(self) -> dict[str, BitDepth]:
        """Return which stored values are black and white, for each kind of record in the files."""
        return resolve_depths(
            self.survey.ranges,
            self.settings.bits,
            self.settings.range,
            self.key_prefix,
            infer_range=lambda low, high: infer_sample_range(low, high, self._drawn_values),
        )

    def describe_clipping(self) -> list[str]:
        """Return a note if some floats are beyond black or white by enough to change an 8-bit value."""
        depth = self.resolve_depths().get("other")
        if depth is None or depth.bits:
            return []
        low, high = self.survey.ranges["other"]
        least, greatest = sorted((depth.black, depth.white))
        half_level = (greatest - least) / 255 / 2
        if least - half_level <= low and high <= greatest + half_level:
            return []
        share = np.mean((self._drawn_values < least) | (self._drawn_values > greatest))
        amount = f"{share:.1%}" if share >= 0.001 else "under 0.1%"
        return [
            f"The samples run from {low:.3g} to {high:.3g}: they are read as range=[{depth.black:g},{depth.white:g}], "
            f"and the {amount} of their values outside it are clipped."
        ]

    @cached_property
    def _drawn_values(self) -> np.ndarray:
        """A seeded draw from the values of all images whose type does not give their range."""
        random = np.random.default_rng(0)
        count = math.ceil(_DRAWN_VALUES / sum(self.survey.pages))
        records = (record for record in self.iter_records() if record.kind == "other")
        return np.concatenate([random.choice(record.values().ravel(), count) for record in records]).astype(np.float64)
