"""Reading a user's images, from whatever container, into training, validation and test splits."""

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
from rfdistill.data.folder.decoding import DecodedImages, Decoder, can_hold_images, new_read_state
from rfdistill.data.images import ImageSet, Splits, default_split_size, hold_out
from rfdistill.data.labels.assignment import LabelAssignment, assign_labels
from rfdistill.data.split_names import SPLITS, UNUSED
from rfdistill.errors import UserError, require
from rfdistill.runtime import ranks
from rfdistill.settings.data import DataSettings
from rfdistill.storage.cache import Cache

# Nobody expects these to be read as images, so they are skipped without a note.
_IGNORED_SUFFIXES = {".txt", ".md", ".json", ".yaml", ".yml", ".db", ".ini", ".py", ".ipynb", ".html", ".xml", ".log"}
# These may hold images, which the user has to convert.
_UNSUPPORTED_SUFFIXES = {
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
    """Read the images and labels at `settings.root`, and divide them into training, validation and test splits."""
    if settings.root is None:
        raise UserError("data=folder needs its images: set data.root=PATH.")
    root = Path(settings.root).expanduser()
    decoded, assignment, notes = ranks.run_on_rank_zero(partial(_decode_and_label, root, settings, cache))
    return split_images(decoded, assignment, notes, settings)


def split_images(
    decoded: DecodedImages, assignment: LabelAssignment, notes: list[str], settings: DataSettings
) -> Splits:
    """Drop exact copies, and divide the images into training, validation and test splits. Appends to `notes`."""
    classes = assignment.classes
    label_by_name = {name: label for label, name in enumerate(classes or ())}
    labels = np.array([label_by_name.get(name or "", -1) for name in assignment.names])
    image_splits = [split or "train" for split in assignment.splits]
    rows = _deduplicate_and_shuffle(decoded.read_hashes(), image_splits, labels, settings.split_seed)
    if unused := assignment.splits.count(UNUSED):
        notes.append(f"{unused} images are left out, since their folder is for predictions or has no labels.")
    if copies := decoded.count - unused - sum(map(len, rows.values())):
        notes.insert(0, f"{copies} images are exact copies of others and are left out.")

    pixels = decoded.open_pixels()

    def select_split(name: str) -> ImageSet:
        """Return the images of one split, with labels only if every one of them has a label."""
        is_labelled = classes and (labels[rows[name]] >= 0).all()
        return ImageSet(pixels, labels if is_labelled else None, rows[name])

    train, validation, test = map(select_split, SPLITS)
    if classes and validation.labels is None:  # choosing ξ needs labels, so these can serve only as test images
        if len(test):
            notes.append(f"{len(validation)} validation images are left out, since they have no labels.")
        else:
            test = validation
        validation = train[:0]
    require(
        not (settings.validation and len(validation)),
        "data.validation has no effect, since the data has a validation split of its own: unset it.",
    )

    total = len(train)
    came_with_validation = len(validation) > 0
    held_out_size = default_split_size(total, fraction=0.15, limit=5000)
    labelled_test = None
    if not len(test):
        train, test = hold_out(train, default_split_size(total, fraction=0.15, limit=10_000))
    elif classes and test.labels is None:
        train, labelled_test = hold_out(train, held_out_size)
        notes.append(
            f"The {len(test)} test images have no labels. They are the reference of the scores, and test risks come "
            f"from {len(labelled_test)} labelled images that are held out of training."
        )
    if not came_with_validation:
        train, validation = hold_out(train, settings.validation or held_out_size)

    source = f"{decoded.count:,} images in {settings.root}"
    if classes:
        source += f", with labels from {assignment.source}"
    return Splits(
        train,
        validation,
        test,
        classes,
        rule=f"split folders where present, else a hash of the pixels with data.split_seed={settings.split_seed}",
        notes=notes,
        source=source,
        depth=decoded.depth,
        labelled_test=labelled_test,
        came_with_validation=came_with_validation,
    )


def read_all_images(
    root: Path, settings: DataSettings, cache: Cache, exclude_name: str = ""
) -> tuple[ImageSet, list[str]]:
    """Return every image at `root` in file order, with copies and without labels, and notes for the user.

    Files with the name `exclude_name` are left out, unless there is only one file.
    """

    def decode() -> tuple[DecodedImages, list[str]]:
        """Decode the images into the cache, and return them with notes on what was changed or left out."""
        with _open_files(root, settings) as (image_files, other_files, listing_notes):
            kept = [file for file in image_files if file.name.name != exclude_name or len(image_files) == 1]
            decoded = _make_decoder(root, kept, other_files, settings, cache).decode()
            notes = listing_notes + decoded.notes + _describe_skipped_files(other_files)
            if kept != image_files:
                notes.append(f"{exclude_name} is left out.")
            return decoded, notes

    decoded, notes = ranks.run_on_rank_zero(decode)
    return ImageSet.from_arrays(decoded.open_pixels(), labels=None), notes


def _decode_and_label(
    root: Path, settings: DataSettings, cache: Cache
) -> tuple[DecodedImages, LabelAssignment, list[str]]:
    """Decode the images at `root` into the cache, and return them, their classes and splits, and notes for the user."""
    with _open_files(root, settings) as (files, other_files, listing_notes):
        decoder = _make_decoder(root, files, other_files, settings, cache)
        counts = decoder.survey.counts
        # An array of labels goes to the decoder too, but it has no place among the images' folders.
        image_files = [file for file, count in zip(files, counts, strict=True) if count]
        label_arrays = list(set(files) - set(image_files))
        survey = replace(decoder.survey, counts=[count for count in counts if count])
        assignment = assign_labels(image_files, other_files + label_arrays, survey, settings)
        decoded = decoder.decode()
    skipped_notes = _describe_skipped_files([file for file in other_files if file not in assignment.used_files])
    assignment.used_files = set()  # they cannot be pickled for the other ranks
    return decoded, assignment, listing_notes + assignment.notes + decoded.notes + skipped_notes


@contextmanager
def _open_files(root: Path, settings: DataSettings) -> Iterator[tuple[list[DataFile], list[DataFile], list[str]]]:
    """Yield the files at `root` that can hold images, the other files, and notes, while keeping archives open."""
    state = new_read_state(settings)
    with ExitStack() as open_archives:
        files = list_files(root, can_hold_images, state, open_archives)
        if root.suffix == ".npy" and settings.labels is None:  # as images.npy beside labels.npy
            siblings = (file_on_disk(path, root.parent) for path in sorted(root.parent.glob("*.npy")) if path != root)
            files += [file for file in siblings if arrays.is_label_array(file)]
        image_files = [file for file in files if can_hold_images(file)]
        other_files = [file for file in files if not can_hold_images(file)]
        yield image_files, other_files, state.notes


def _make_decoder(
    root: Path, image_files: list[DataFile], other_files: list[DataFile], settings: DataSettings, cache: Cache
) -> Decoder:
    """Return a decoder of `image_files`, or raise a UserError if they hold no image at all."""
    decoder = Decoder(image_files, settings, cache)
    if not image_files or not sum(decoder.survey.counts):
        unsupported = next((file.suffix for file in other_files if file.suffix in _UNSUPPORTED_SUFFIXES), None)
        advice = f"convert its {unsupported} files to one of those" if unsupported else "check the path"
        raise UserError(f"No PNG, JPEG or other image, NumPy array or Parquet file is in {root}: {advice}.")
    return decoder


def _describe_skipped_files(files: list[DataFile]) -> list[str]:
    """Return a note that counts these unread files by suffix, or no note if all are text, code and the like."""
    counts = Counter(file.suffix or "suffixless" for file in files if file.suffix not in _IGNORED_SUFFIXES)
    if not counts:
        return []
    kinds = ", ".join(f"{count} {suffix}" for suffix, count in counts.most_common(6))
    return [f"{counts.total()} files are left out, since they are no images or labels that we read: {kinds}."]


def _deduplicate_and_shuffle(
    hashes: list[str], splits: list[str], labels: np.ndarray, seed: int
) -> dict[str, np.ndarray]:
    """Return the row indices of each split, without exact copies, in an order that depends only on pixels and `seed`.

    So file names, formats and listing order play no part. Of an image's copies, the one in the test split is kept
    before that in validation and that in training, and within a split the one with the lowest label.
    """
    row_by_hash: dict[str, int] = {}
    rows = (row for row in range(len(hashes)) if splits[row] != UNUSED)
    for row in sorted(rows, key=lambda row: (-SPLITS.index(splits[row]), labels[row])):
        row_by_hash.setdefault(hashes[row], row)
    order = sorted(row_by_hash.values(), key=lambda row: hashlib.sha256(f"{seed}{hashes[row]}".encode()).digest())
    return {name: np.array([row for row in order if splits[row] == name], dtype=int) for name in SPLITS}
