"""Reading a user's images, from whatever container, into training, validation and test splits."""

import hashlib
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rfdistill.data.folder.decoding import DecodedImages, Decoder
from rfdistill.data.folder.files import describe_skipped_files, open_files, require_images
from rfdistill.data.images import ImageSet, Splits, default_split_size, hold_out
from rfdistill.data.labels.assignment import LabelAssignment, assign_labels
from rfdistill.data.split_names import SPLITS, UNUSED
from rfdistill.errors import UserError, require
from rfdistill.runtime import ranks
from rfdistill.settings.data import DataSettings
from rfdistill.storage.cache import Cache


def read_image_splits(settings: DataSettings, cache: Cache) -> Splits:
    """Read the images and labels at `settings.root`, and divide them into training, validation and test splits."""
    if settings.root is None:
        raise UserError("data=folder needs its images: set data.root=PATH.")
    root = Path(settings.root).expanduser()
    decoded, assignment, notes = ranks.run_on_rank_zero(partial(_decode_and_label, root, settings, cache))
    return split_decoded_images(decoded, assignment, notes, settings)


def split_decoded_images(
    decoded: DecodedImages, assignment: LabelAssignment, notes: list[str], settings: DataSettings
) -> Splits:
    """Divide the `decoded` images as `split_images` does."""
    images = ImageSet.from_arrays(decoded.open_pixels(), labels=None)
    return replace(split_images(images, decoded.read_hashes(), assignment, notes, settings), depth=decoded.depth)


def split_images(
    images: ImageSet, hashes: list[str], assignment: LabelAssignment, notes: list[str], settings: DataSettings
) -> Splits:
    """Drop exact copies, and divide `images` into training, validation and test splits. Appends to `notes`.

    Each of `hashes` is that of an image, followed by a colon and that of its conditions if it has any.
    """
    classes = assignment.classes
    label_by_name = {name: label for label, name in enumerate(classes or ())}
    labels = np.array([label_by_name.get(name or "", -1) for name in assignment.names])
    image_splits = [split or "train" for split in assignment.splits]
    rows = _deduplicate_and_shuffle(hashes, image_splits, labels, settings.split_seed)
    if unused := assignment.splits.count(UNUSED):
        notes.append(f"{unused} images are left out, since their folder is for predictions or has no labels.")
    if copies := len(images) - unused - sum(map(len, rows.values())):
        notes.insert(0, f"{copies} images are exact copies of others and are left out.")

    def select_split(name: str) -> ImageSet:
        """Return the images of one split, with labels only if every one of them has a label."""
        is_labelled = classes and (labels[rows[name]] >= 0).all()
        return replace(images, labels=labels if is_labelled else None, rows=rows[name])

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

    total, is_test_given = len(train), len(test) > 0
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

    source = f"{len(images):,} {'images' if images.holds_images else 'examples'} in {settings.root}"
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
        labelled_test=labelled_test,
        came_with_validation=came_with_validation,
        is_test_given=is_test_given,
    )


def _decode_and_label(
    root: Path, settings: DataSettings, cache: Cache
) -> tuple[DecodedImages, LabelAssignment, list[str]]:
    """Decode the images at `root` into the cache, and return them, their classes and splits, and notes for the user."""
    with open_files(root, settings) as (files, other_files, listing_notes):
        decoder = Decoder(files, settings, cache)
        require_images(root, decoder, other_files)
        counts = decoder.survey.counts
        # An array of labels goes to the decoder too, but it has no place among the images' folders.
        image_files = [file for file, count in zip(files, counts, strict=True) if count]
        label_arrays = list(set(files) - set(image_files))
        survey = replace(decoder.survey, counts=[count for count in counts if count])
        assignment = assign_labels(image_files, other_files + label_arrays, survey, settings)
        decoded = decoder.decode()
    skipped_notes = describe_skipped_files([file for file in other_files if file not in assignment.used_files])
    assignment.used_files = set()  # they cannot be pickled for the other ranks
    return decoded, assignment, listing_notes + assignment.notes + decoded.notes + skipped_notes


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

    def locate(row: int) -> tuple[bytes, str]:
        """Return a row's place. An image's rows with different conditions stay together, and so in one split."""
        image, _, conditions = hashes[row].partition(":")
        return hashlib.sha256(f"{seed}{image}".encode()).digest(), conditions

    order = sorted(row_by_hash.values(), key=locate)
    return {name: np.array([row for row in order if splits[row] == name], dtype=int) for name in SPLITS}
