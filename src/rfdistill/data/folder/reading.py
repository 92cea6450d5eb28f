"""A user's own images, in whatever container, as three splits."""

import hashlib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rfdistill.data.containers import arrays
from rfdistill.data.containers.records import DataFile
from rfdistill.data.containers.tree import file_on_disk, list_files
from rfdistill.data.folder.decoding import DecodedImages, Decoder, holds_images, new_read_state
from rfdistill.data.images import ImageSet, Splits, default_split_size, hold_out
from rfdistill.data.labels.assignment import LabelAssignment, assign_labels
from rfdistill.data.split_names import SPLITS, UNUSED
from rfdistill.errors import UserError, require
from rfdistill.runtime import ranks
from rfdistill.settings.data import DataSettings
from rfdistill.storage.cache import Cache

_NO_IMAGES = {".txt", ".md", ".json", ".yaml", ".yml", ".db", ".ini", ".py", ".ipynb", ".html", ".xml", ".log"}
_CONVERT = {
    ".h5",
    ".hdf5",
    ".mat",
    ".pkl",
    ".pickle",
    ".pt",
    ".mdb",
    ".arrow",
    ".tfrecord",
    ".dcm",
    ".heic",
    ".7z",
    ".rar",
}


def read_image_splits(settings: DataSettings, cache: Cache) -> Splits:
    if settings.root is None:
        raise UserError("data=folder needs its images: set data.root=PATH.")
    decoded, found, notes = ranks.run_on_rank_zero(partial(_read, Path(settings.root).expanduser(), settings, cache))
    return split_images(decoded, found, notes, settings)


def split_images(decoded: DecodedImages, found: LabelAssignment, notes: list[str], settings: DataSettings) -> Splits:
    """Drop exact copies, and divide the images into training, validation and test splits. Appends to `notes`."""
    classes = found.classes
    index = {name: number for number, name in enumerate(classes or ())}
    labels = np.array([index.get(name or "", -1) for name in found.names])
    rows = _distinct_rows(decoded.hashes(), [split or "train" for split in found.splits], labels, settings.split_seed)
    if unused := found.splits.count(UNUSED):
        notes.append(f"{unused} images are left out, since their folder is for predictions or has no labels.")
    if copies := decoded.count - unused - sum(map(len, rows.values())):
        notes.insert(0, f"{copies} images are exact copies of others and are left out.")

    pixels = decoded.pixels()
    train, validation, test = (
        ImageSet(pixels, labels if classes and (labels[rows[name]] >= 0).all() else None, rows[name]) for name in SPLITS
    )
    if classes and validation.labels is None:  # ξ needs labels
        if len(test):
            notes.append(f"{len(validation)} validation images are left out, since they have no labels.")
        test, validation = test if len(test) else validation, train[:0]
    require(
        not (settings.validation and len(validation)),
        "data.validation has no effect, since the data has a validation split of its own: unset it.",
    )
    total, labelled_test, own_validation = len(train), None, bool(len(validation))
    rule = f"split folders where present, else a hash of the pixels with data.split_seed={settings.split_seed}"
    if not len(test):
        train, test = hold_out(train, default_split_size(total, 0.15, 10_000))
    elif classes and test.labels is None:
        train, labelled_test = hold_out(train, default_split_size(total, 0.15, 5000))
        notes.append(
            f"The {len(test)} test images have no labels. They are the reference of the scores, and test risks come "
            f"from {len(labelled_test)} labelled images that are held out of training."
        )
    if not len(validation):
        train, validation = hold_out(train, settings.validation or default_split_size(total, 0.15, 5000))
    source = f"{decoded.count:,} images in {settings.root}" + f", with labels from {found.source}" * bool(classes)
    return Splits(train, validation, test, classes, rule, notes, source, decoded.depth, labelled_test, own_validation)


def read_all_images(root: Path, settings: DataSettings, cache: Cache, but: str = "") -> tuple[ImageSet, list[str]]:
    """Every image under `root` in its order, copies too, and what there is to say of them. No file is named `but`."""

    def decode() -> tuple[DecodedImages, list[str]]:
        with _members(root, settings) as (members, others, notes):
            kept = [member for member in members if member.name.name != but or len(members) == 1]
            decoded = _decoder(root, kept, others, settings, cache).decode()
            return decoded, [
                *notes,
                *decoded.notes,
                *_passed_over(others),
                *[f"{but} is left out."] * (kept != members),
            ]

    decoded, notes = ranks.run_on_rank_zero(decode)
    return ImageSet.from_arrays(decoded.pixels(), None), notes


def _read(root: Path, settings: DataSettings, cache: Cache) -> tuple[DecodedImages, LabelAssignment, list[str]]:
    with _members(root, settings) as (members, others, notes):
        decoder = _decoder(root, members, others, settings, cache)
        survey = decoder.survey
        # An array of labels is a member too, but it has no place among the images' folders.
        holders = [member for member, count in zip(members, survey.counts, strict=True) if count]
        counted = replace(survey, counts=list(filter(None, survey.counts)))
        found = assign_labels(holders, [*others, *(set(members) - set(holders))], counted, settings)
        decoded = decoder.decode()
    passed = _passed_over([file for file in others if file not in found.used])
    found.used = set()  # they cannot go to another rank
    return decoded, found, [*notes, *found.notes, *decoded.notes, *passed]


@contextmanager
def _members(root: Path, settings: DataSettings) -> Iterator[tuple[list[DataFile], list[DataFile], list[str]]]:
    """Those that hold images, the others, and notes."""
    reading, wanted = new_read_state(settings), holds_images
    with ExitStack() as held:
        every = list_files(root, wanted, reading, held)
        if root.suffix == ".npy" and settings.labels is None:  # as images.npy beside labels.npy
            beside = (file_on_disk(path, root.parent) for path in sorted(root.parent.glob("*.npy")) if path != root)
            every += [member for member in beside if arrays.is_label_array(member)]
        yield [m for m in every if wanted(m)], [m for m in every if not wanted(m)], reading.notes


def _decoder(
    root: Path, members: list[DataFile], others: list[DataFile], settings: DataSettings, cache: Cache
) -> Decoder:
    decoder = Decoder(members, settings, cache)
    if not members or not sum(decoder.survey.counts):
        other = next((file.suffix for file in others if file.suffix in _CONVERT), None)
        raise UserError(
            f"No PNG, JPEG or other image, NumPy array or Parquet file is in {root}: "
            + (f"convert its {other} files to one of those." if other else "check the path.")
        )
    return decoder


def _passed_over(files: list[DataFile]) -> list[str]:
    counts = Counter(file.suffix or "suffixless" for file in files if file.suffix not in _NO_IMAGES)
    kinds = ", ".join(f"{count} {suffix}" for suffix, count in counts.most_common(6))
    return [f"{counts.total()} files are left out, since they are no images or labels that we read: {kinds}."] * bool(
        counts
    )


def _distinct_rows(hashes: list[str], splits: list[str], labels: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    """Each split's rows, shuffled by content alone, so that names, formats and listing order play no part.

    Of a picture's copies, that in the test split is kept before the others, and that with the first label.
    """
    kept: dict[str, int] = {}
    rows = (row for row in range(len(hashes)) if splits[row] != UNUSED)
    for row in sorted(rows, key=lambda row: (-SPLITS.index(splits[row]), labels[row])):
        kept.setdefault(hashes[row], row)
    order = sorted(kept.values(), key=lambda row: hashlib.sha256(f"{seed}{hashes[row]}".encode()).digest())
    return {name: np.array([row for row in order if splits[row] == name], dtype=int) for name in SPLITS}
