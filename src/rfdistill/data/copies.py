"""Telling the copies of an example, which must not leak between splits, from a value that is simply common."""

from collections import Counter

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
    keys = [key.partition(":")[0] for key in examples.hashes] if images.holds_images else examples.hashes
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
    ranks = {row: SPLITS.index(examples.named_splits[row]) for row in rows.tolist()}
    latest: dict[tuple[int, str], int] = {}
    for row, rank in ranks.items():
        key = originals[row], examples.hashes[row]
        latest[key] = max(rank, latest.get(key, 0))
    kept = [row for row, rank in ranks.items() if rank == latest[originals[row], examples.hashes[row]]]
    labels = examples.labels
    distinct = {(originals[row], examples.hashes[row], labels[row]): row for row in kept}
    return np.array(sorted(distinct.values()) if len(distinct) >= (1 - _NEGLIGIBLE_SHARE) * len(kept) else kept, int)


def number_occurrences(examples: Examples, rows: np.ndarray) -> list[str]:
    """Return a name for each of `rows` that no other has, and that depends on neither the files' names nor their order.

    A sample that occurs once goes by its hash. The list has an entry for every example, which is empty for the others.
    """
    hashes, labels = examples.hashes, examples.labels
    seen: Counter[str] = Counter()
    names = [""] * len(hashes)
    for row in sorted(rows.tolist(), key=lambda row: (hashes[row], examples.named_splits[row], labels[row])):
        sample = hashes[row].partition(":")[0]
        names[row] = f"{sample}#{seen[sample]}" if seen[sample] else sample
        seen[sample] += 1
    return names
