"""A user's image folder, decoded once into a file in the cache that is then mapped into memory."""

import hashlib
import logging
from collections import Counter
from pathlib import Path

import numpy as np

from rfdistill.data.decoding import decode, has_colour, upright_size
from rfdistill.data.images import Images, Shape, Splits, default_share, hold_out
from rfdistill.data.listing import ImageFile, Listing, list_images
from rfdistill.errors import UserError
from rfdistill.runtime import ranks
from rfdistill.settings.experiment import DataSettings
from rfdistill.storage import atomic
from rfdistill.storage.cache import Cache
from rfdistill.storage.formats import digest, file_digest, read_json

log = logging.getLogger(__name__)

_SPLITS = ("test", "validation", "train")  # of a picture's copies, the first in this order is kept
_LARGEST_GUESSED_SIDE = 256


def read_folder(settings: DataSettings, cache: Cache) -> Splits:
    entry, classes, notes = ranks.first(lambda: _decoded(settings, cache))
    index = read_json(entry / "index.json")
    shape = (len(index["hashes"]), *index["shape"])
    pixels = np.memmap(entry / "pixels.bin", np.uint8, "r", shape=shape)
    labels = np.array(index["labels"]) if classes else None
    rows = _distinct_rows(index["hashes"], index["splits"], settings.split_seed)
    notes = [*notes, *index["notes"]]
    if copies := len(pixels) - sum(map(len, rows.values())):
        notes.append(f"{copies} images are exact copies of others and are left out.")

    train, validation, test = (Images(pixels, labels, rows[name]) for name in reversed(_SPLITS))
    total = len(train)
    if not len(test):
        train, test = hold_out(train, default_share(total, 0.15, 10_000))
    if not len(validation):
        train, validation = hold_out(train, settings.validation or default_share(total, 0.15, 5000))
    rule = f"split folders where present, else a hash of the pixels with data.split_seed={settings.split_seed}"
    return Splits(train, validation, test, classes, rule, notes)


def _distinct_rows(hashes: list[str], splits: list[str], seed: int) -> dict[str, np.ndarray]:
    """Each split's rows, shuffled by content alone, so that names, formats and listing order play no part."""
    kept: dict[str, int] = {}
    for row in sorted(range(len(hashes)), key=lambda row: _SPLITS.index(splits[row])):
        kept.setdefault(hashes[row], row)
    order = sorted(kept.values(), key=lambda row: hashlib.sha256(f"{seed}{hashes[row]}".encode()).digest())
    return {name: np.array([row for row in order if splits[row] == name], dtype=int) for name in _SPLITS}


def _decoded(settings: DataSettings, cache: Cache) -> tuple[Path, list[str] | None, list[str]]:
    if settings.root is None:
        raise UserError("data=folder needs its images: set data.root=PATH.")
    listing = list_images(Path(settings.root).expanduser())
    # Labels first, so that a picture filed under two classes keeps the same one whatever its names.
    listing.files.sort(key=lambda file: file.label or 0)
    key = {
        "files": digest([(_checksum(file), file.split, file.label) for file in listing.files]),
        "settings": [settings.image_size, settings.channels, settings.max_pixels],
    }
    entry = cache.fetch("images", key, lambda folder: _decode_all(listing, settings, folder))
    return entry, listing.classes, listing.notes


def _checksum(file: ImageFile) -> str:
    try:
        return file_digest(file.path)
    except OSError as error:
        raise UserError(f"{file.path} cannot be read ({error.strerror}): replace or remove it.") from error


def _decode_all(listing: Listing, settings: DataSettings, folder: Path) -> None:
    log.info("Decoding %d images", len(listing.files))
    sizes = Counter(upright_size(file.path, settings.max_pixels) for file in listing.files)
    shape = _shape(listing, settings, sizes)
    hashes = []
    with (folder / "pixels.bin").open("wb") as output:
        for file in listing.files:
            pixels = decode(file.path, shape, settings.max_pixels).tobytes()
            output.write(pixels)
            hashes.append(hashlib.sha256(pixels).hexdigest()[:32])
    notes = []
    if resized := sizes.total() - sizes[shape[1:]]:
        notes.append(f"{resized} images are resized and centre-cropped to {shape[1]} × {shape[2]}.")
    if shape[0] == 1 and settings.channels and _any_colour(listing, settings):
        notes.append("Colour images are converted to gray, since one channel is asked for.")
    index = {
        "shape": shape,
        "hashes": hashes,
        "splits": [file.split for file in listing.files],
        "labels": [file.label for file in listing.files],
        "notes": notes,
    }
    atomic.write_json(folder / "index.json", index)


def _any_colour(listing: Listing, settings: DataSettings) -> bool:
    return any(has_colour(file.path, settings.max_pixels) for file in listing.files)


def _shape(listing: Listing, settings: DataSettings, sizes: Counter[tuple[int, int]]) -> Shape:
    channels = settings.channels or (3 if _any_colour(listing, settings) else 1)
    if settings.image_size:
        return channels, settings.image_size[0], settings.image_size[-1]
    height, width = max(sizes, key=lambda size: (sizes[size], size))
    if 2 * sizes[height, width] <= sizes.total():
        # No usual size: the median short side, rounded down to one that U-Nets can halve.
        side = int(np.median([min(size) for size in sizes.elements()]))
        height = width = side // 8 * 8 or side
    if max(height, width) > _LARGEST_GUESSED_SIDE:
        raise UserError(
            f"The images are about {height} × {width}, which is large for a pixel-space model: "
            "choose a size with data.image_size, as in data.image_size=64."
        )
    return channels, height, width
