"""Dividing a user's examples into splits, so that each has their distribution and none leaks into another."""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.ndimage import maximum_filter1d

from rfdistill.data.copies import drop_stray_pictures, find_copies, name_occurrences
from rfdistill.data.examples import Examples, Partition
from rfdistill.data.images import MIN_GROUPS, ImageSet, default_split_size
from rfdistill.data.series import measure_label_runs, measure_reach
from rfdistill.data.split_names import SPLITS, UNUSED
from rfdistill.errors import require
from rfdistill.settings.data import MIN_IMAGES, DataSettings

_FEWEST_BLOCKS, _MOST_BLOCKS = 20, 100  # into which a series is cut
_BLOCK_REACHES = 4  # a block's length, in the number of rows over which likeness fades


@dataclass(frozen=True)
class _Grouping:
    """Each row's group, numbered in the order in which training takes them, and what the groups are, in words.

    In a series, the `gap` rows beside a held-out block are alike enough to leak it.
    """

    ids: np.ndarray
    description: str
    gap: int = 0


def divide_examples(examples: Examples, settings: DataSettings) -> Partition:
    """Keep the splits that the data names, and cut the missing ones from the training rows, in whole groups."""
    named, notes = examples.named_splits, []
    usable, originals = np.flatnonzero(named != UNUSED), find_copies(examples)
    kept = drop_stray_pictures(examples, usable, originals)
    if len(kept) < len(usable):
        notes.append(f"{len(usable) - len(kept)} images are exact copies of others and are left out.")
    if len(usable) < len(named):
        notes.append(
            f"{len(named) - len(usable)} images are left out, since their folder is for predictions or has no labels."
        )
    places = _shuffle(name_occurrences(examples, kept), settings.split_seed)
    grouping = _find_groups(examples, kept, originals, places, settings)
    shuffled = kept[places[kept].argsort()]
    rows = {name: shuffled[named[shuffled] == name] for name in SPLITS}

    def lacks_labels(name: str) -> bool:
        return bool(examples.classes and (examples.labels[rows[name]] < 0).any())

    if lacks_labels("validation"):  # choosing ξ needs labels, so these can serve only as test images
        if len(rows["test"]):
            notes.append(f"{len(rows['validation'])} validation images are left out, since they have no labels.")
        else:
            rows["test"] = rows["validation"]
        rows["validation"] = shuffled[:0]
    given = [name for name in SPLITS[1:] if len(rows[name])]
    require(
        not (settings.validation and "validation" in given),
        "data.validation has no effect, since the data has a validation split of its own: unset it.",
    )

    total = len(rows["train"])
    sizes = {}
    if "test" not in given:
        sizes["test"] = default_split_size(total, fraction=0.15, limit=10_000)
    elif lacks_labels("test"):
        sizes["labelled_test"] = default_split_size(total, fraction=0.15, limit=5000)
    if "validation" not in given:
        sizes["validation"] = settings.validation or default_split_size(total, fraction=0.15, limit=5000)
    rows |= _cut(rows["train"], sizes, grouping or _Grouping(places, ""))
    if "labelled_test" in rows:
        notes.append(
            f"The {len(rows['test'])} test images have no labels. They are the reference of the scores, and test risks "
            f"come from {len(rows['labelled_test'])} labelled images that are held out of training."
        )
    if grouping:  # so that the halves that search and confirm are its first and its last rows
        halves = ImageSet(examples.images.pixels, None, rows["validation"], group_ids=grouping.ids).halves()
        rows["validation"] = np.concatenate([half.rows for half in halves])
    rules = [f"{name} as the data names it" for name in given]
    if sizes:
        unit = grouping.description if grouping else "a hash of each example"
        rules.append(f"by {unit}, with data.split_seed={settings.split_seed}")
    return Partition(rows, "; ".join(rules), given, notes, grouping.ids if grouping else None)


def _shuffle(names: Iterable[bytes], seed: int) -> np.ndarray:
    """Return the place of each of `names` in a random order that depends only on them and the `seed`."""
    prefix = b"%d" % seed
    draws = np.fromiter((hashlib.sha256(prefix + name).digest() for name in names), "S32")
    return draws.argsort(kind="stable").argsort()


def _shuffle_groups(keys: np.ndarray, places: np.ndarray, seed: int) -> np.ndarray:
    """Number the groups of equal `keys` in a random order, drawn from their rows' `places` and not from their size."""
    ids = np.unique(keys, return_inverse=True)[1]
    first_places = np.full(ids.max() + 1, len(places))
    np.minimum.at(first_places, ids, places)
    return _shuffle(first_places.astype("S"), seed)[ids]


def _find_groups(
    examples: Examples, kept: np.ndarray, originals: np.ndarray, places: np.ndarray, settings: DataSettings
) -> _Grouping | None:
    """Return the groups of a column, else the blocks of a series, else the copies among the `kept` rows, else None."""
    named = examples.named_splits
    shuffle_groups = partial(_shuffle_groups, places=places, seed=settings.split_seed)
    if examples.groups:
        column, values = examples.groups
        keys = np.char.add(named, values)  # each file may number its episodes anew
        count = len(np.unique(keys))
        require(
            not settings.groups or count == len(set(values)),
            f"Some values of {column} are in several of the splits that the data names: correct those splits, or unset "
            "data.groups if each split numbers its groups anew.",
        )
        return _Grouping(shuffle_groups(keys), f"the {count:,} groups of {column}")
    train = examples.images[kept[named[kept] == "train"]]
    if settings.groups != "none" and len(train) and (reach := measure_reach(train)):
        return _cut_into_blocks(train, named, reach, shuffle_groups)
    if np.bincount(originals[kept]).max(initial=0) > 1:
        return _Grouping(shuffle_groups(originals), "a hash of each example, which its copies share")
    return None


def _cut_into_blocks(
    train: ImageSet, named_splits: np.ndarray, reach: int, shuffle_groups: Callable[[np.ndarray], np.ndarray]
) -> _Grouping:
    """Group all rows into consecutive blocks, for a series `train` whose likeness fades over `reach` rows."""
    longest = max(1, len(train) // _FEWEST_BLOCKS)
    length = min(max(_BLOCK_REACHES * reach, len(train) // _MOST_BLOCKS), longest)
    begins_block = np.arange(len(named_splits)) % length == 0
    begins_block[1:] |= named_splits[1:] != named_splits[:-1]
    blocks, description = begins_block.cumsum(), f"blocks of {length:,} rows, since neighbours are alike"
    # Blocks that are short beside the likeness leak from both ends, so then the series' end is held out. That of data
    # which is sorted by class would be whole classes.
    if _BLOCK_REACHES * reach > longest and measure_label_runs(train) < length:
        return _Grouping(blocks, f"consecutive {description}", gap=min(reach - 1, length))
    return _Grouping(shuffle_groups(blocks), f"random {description}", gap=min(reach - 1, length // 2))


def _cut(rows: np.ndarray, sizes: dict[str, int], grouping: _Grouping) -> dict[str, np.ndarray]:
    """Hold the last groups out of `rows`, for splits of about these `sizes`. Return those and "train", in order."""
    groups = grouping.ids[rows]
    ids, counts = np.unique(groups, return_counts=True)
    fewest = {name: MIN_GROUPS * (2 if name == "validation" else 1) for name in sizes}  # it is used in two halves
    needed = sum(fewest.values()) + MIN_GROUPS
    require(
        len(ids) >= needed or not (grouping.description and sizes),
        f"The data is split by {grouping.description}, and that takes {needed} groups or more: add data, name a finer "
        "column in data.groups, or set data.groups=blocks to cut the rows into consecutive blocks.",
    )
    ranks = np.zeros(len(grouping.ids), dtype=int)  # by row: 0 for training, and highest for the first that is cut
    for rank, (name, size) in zip(range(len(sizes), 0, -1), sizes.items(), strict=True):
        needed -= fewest[name]
        totals = np.concatenate([[0], counts[::-1].cumsum()])
        count = max(np.abs(totals - size).argmin(), np.searchsorted(totals, MIN_IMAGES))
        if grouping.description:
            count = np.clip(count, fewest[name], len(ids) - needed)
        cut = max(0, len(ids) - int(count))
        ranks[rows[np.isin(groups, ids[cut:])]] = rank
        ids, counts = ids[:cut], counts[:cut]
    parts = {}
    for rank, name in enumerate(["train", *reversed(sizes)]):
        gap = grouping.gap if name == "train" else min(grouping.gap, sizes[name] // 10)
        is_clear = maximum_filter1d(ranks, 2 * gap + 1) == rank  # no row nearby is in a split that was cut earlier
        parts[name] = rows[(ranks[rows] == rank) & is_clear[rows]]
    return parts
