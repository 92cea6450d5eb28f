"""Telling the copies of an example, which must not leak between splits, from a value that is simply common."""

from collections.abc import Iterator

import numpy as np

from rfdistill.data.examples import Examples
from rfdistill.data.split_names import SPLITS

_NEGLIGIBLE_SHARE = 0.01  # so few copies are slips in collecting the pictures, and no part of their distribution


def is_common(count: np.ndarray, total: int) -> np.ndarray:
    """Say which values, each occurring `count` times in `total` rows, are so common that every split must have them.

    That takes 20 occurrences, which gives a held-out split three, or 5% of a small set, and 0.1% of a large one.
    """
    return count >= max(4, min(20, total / 20), total / 1000)


def find_copies(examples: Examples) -> np.ndarray:
    """Return for each row the number of the first row that it must share a split with, which is most often its own.

    A picture stays with its copies, whatever their conditions. Values are copies only with equal conditions, and only
    if they are too fine to be equal by chance. What is common, as a blank image or an idle action, is never a copy.
    """
    images, rows = examples.images, np.arange(len(examples.images))
    keys = examples.sample_ranks if images.holds_images else examples.ranks
    _, first, inverse, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    if len(first) == len(rows) or not (images.holds_images or _are_continuous(images.pixels, first)):
        return rows
    return np.where(is_common(counts, len(rows))[inverse], rows, first[inverse])


def _are_continuous(values: np.ndarray, distinct_rows: np.ndarray) -> bool:
    """Say whether two columns each tell nearly all distinct rows apart, so that no two rows are equal by chance."""
    rows = values[distinct_rows[:1000]]
    columns = np.sort(rows.reshape(len(rows), -1), axis=0)
    return len(rows) > 1 and bool(((np.diff(columns, axis=0) != 0).mean(0) > 0.9).sum() >= 2)


def drop_stray_pictures(examples: Examples, rows: np.ndarray, originals: np.ndarray) -> np.ndarray:
    """Return `rows` without the copies of pictures that a later named split has, and without the others if few.

    `originals` is what `find_copies` returns. Values are never dropped.
    """
    if not examples.images.holds_images:
        return rows
    pictures = np.unique(originals[rows] * len(originals) + examples.ranks[rows], return_inverse=True)[1]
    splits = (examples.named_splits[rows, None] == SPLITS).argmax(1)
    latest = np.zeros(len(rows), int)
    np.maximum.at(latest, pictures, splits)
    is_kept = splits == latest[pictures]
    kept, labels = rows[is_kept], examples.labels[rows[is_kept]] + 1
    keys = pictures[is_kept] * (labels.max(initial=0) + 1) + labels
    last_copies = np.sort(kept[::-1][np.unique(keys[::-1], return_index=True)[1]])
    return last_copies if len(last_copies) >= (1 - _NEGLIGIBLE_SHARE) * len(kept) else kept


def name_occurrences(examples: Examples, rows: np.ndarray) -> Iterator[bytes]:
    """Yield a name for each of `rows` that no other has, and that depends on neither the files' names nor their order.

    A sample that occurs once goes by its hash. Every example gets an entry, which is empty for the other rows.
    """
    order = rows[np.lexsort((examples.labels[rows], examples.named_splits[rows], examples.ranks[rows]))]
    samples, occurrences = examples.sample_ranks[order], np.full(len(examples.hashes), -1)
    occurrences[order] = np.arange(len(order)) - np.searchsorted(samples, samples)
    for name, occurrence in zip(examples.hashes.astype("S32"), occurrences.tolist(), strict=True):
        yield b"" if occurrence < 0 else b"%b#%d" % (name, occurrence) if occurrence else name
