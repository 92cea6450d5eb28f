"""Reading a user's images and their labels, from whatever container."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rfdistill.data.examples import Examples
from rfdistill.data.folder.decoding import DecodedImages, Decoder
from rfdistill.data.folder.files import describe_skipped_files, open_files, require_images
from rfdistill.data.images import ImageSet
from rfdistill.data.labels.assignment import LabelAssignment, assign_labels
from rfdistill.data.splitting import divide_examples
from rfdistill.errors import UserError
from rfdistill.runtime import ranks
from rfdistill.settings.data import DataSettings
from rfdistill.storage.cache import Cache


def read_images(settings: DataSettings, cache: Cache) -> Examples:
    """Read the images at `settings.root`, with the labels, splits and groups that come with them."""
    if settings.root is None:
        raise UserError("data=folder needs its images: set data.root=PATH.")
    root = Path(settings.root).expanduser()
    decoded, assignment, notes = ranks.run_on_rank_zero(partial(_decode_and_label, root, settings, cache))
    return label_decoded_images(decoded, assignment, notes, settings)


def label_decoded_images(
    decoded: DecodedImages, assignment: LabelAssignment, notes: list[str], settings: DataSettings
) -> Examples:
    """Return the `decoded` images as `label_examples` does."""
    images = ImageSet.from_arrays(decoded.open_pixels(), labels=None)
    return replace(
        label_examples(images, decoded.read_hashes(), assignment, settings), depth=decoded.depth, notes=notes
    )


def label_examples(
    images: ImageSet, hashes: list[str], assignment: LabelAssignment, settings: DataSettings
) -> Examples:
    """Return `images` and their `hashes`, with the classes, splits and groups that `assignment` gives them."""
    classes = assignment.classes
    source = f"{len(images):,} {'images' if images.holds_images else 'examples'} in {settings.root}"
    if classes:
        label_by_name = {name: label for label, name in enumerate(classes)}
        images = replace(images, labels=np.array([label_by_name.get(name or "", -1) for name in assignment.names]))
        source += f", with labels from {assignment.source}"
    named_splits = [split or "train" for split in assignment.splits]
    return Examples(images, classes, source, divide_examples, hashes, named_splits, assignment.groups)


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
