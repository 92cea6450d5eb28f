"""Loading a data set by its name: digits, Fashion-MNIST, CIFAR-10, or a user's folder."""

import logging
import random
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

from rfdistill.data.containers import statistics
from rfdistill.data.containers.files import DataFile
from rfdistill.data.examples import Examples, Partition
from rfdistill.data.images import ImageSet, Splits
from rfdistill.data.in_memory import write_examples
from rfdistill.data.labels.class_order import reorder_classes
from rfdistill.data.pictures.resizing import resize_splits
from rfdistill.data.reading import read_examples
from rfdistill.errors import UserError, require, summarize_error
from rfdistill.flow import keys
from rfdistill.runtime import ranks
from rfdistill.runtime.imports import instantiate
from rfdistill.settings.checks import check_one_of
from rfdistill.settings.data import DataSettings
from rfdistill.storage.cache import Cache
from rfdistill.storage.locks import wait_for_lock

log = logging.getLogger(__name__)

_TORCHVISION_ERRORS = (RuntimeError, OSError, AssertionError, ValueError)  # on missing or truncated files


def _load_digits(settings: DataSettings, cache: Cache) -> Examples:
    """Load scikit-learn's 8 × 8 digits as 8-bit images, to be split by a seeded permutation."""
    from sklearn.datasets import load_digits

    digits = load_digits()
    pixels = np.round(digits.images * 255 / 16).astype(np.uint8)[:, None]
    generator = keys.make_generator((settings.split_seed, "split"))
    order = torch.randperm(len(pixels), generator=generator).numpy()
    rows = _hold_out_validation(order[:-360], order[-360:], settings.validation or 270)
    partition = Partition(rows, f"a permutation with data.split_seed={settings.split_seed}")
    classes = [str(digit) for digit in range(10)]
    return Examples(ImageSet.from_arrays(pixels, digits.target), classes, "scikit-learn's digits", lambda *_: partition)


def _hold_out_validation(train: np.ndarray, test: np.ndarray, count: int) -> dict[str, np.ndarray]:
    """Return the rows of each split, with the last `count` of `train` for validation."""
    return {"train": train[:-count], "validation": train[-count:], "test": test}


def _load_torchvision(name: str, settings: DataSettings, cache: Cache) -> Examples:
    """Load the torchvision data set `name`, downloading it if need be, and hold validation images out of training."""
    from torchvision import datasets

    dataset_class = getattr(datasets, name)
    root = Path(settings.root or "data").expanduser()

    def download_if_missing() -> None:
        try:
            dataset_class(root, train=True)
            dataset_class(root, train=False)
        except _TORCHVISION_ERRORS:
            with wait_for_lock(root / f"{name}.lock"):  # the jobs of a sweep start together
                dataset_class(root, download=True)

    try:
        ranks.run_on_rank_zero(download_if_missing)
        parts = [dataset_class(root, train=train) for train in (True, False)]
    except _TORCHVISION_ERRORS as error:
        raise UserError(
            f"{name} is not whole in {root} and could not be downloaded ({summarize_error(error)}): "
            "set data.root to a folder that holds it, or run once on a machine with internet."
        ) from error
    pixels, labels = np.concatenate([part.data for part in parts]), np.concatenate([part.targets for part in parts])
    pixels = pixels[:, None] if pixels.ndim == 3 else pixels.transpose(0, 3, 1, 2)
    images = ImageSet.from_arrays(np.ascontiguousarray(pixels), labels)
    # The files come shuffled. Their tail is what published models most often left out of training.
    train, test = np.split(images.rows, [len(parts[0].data)])
    rule = "the official test set; validation is the end of the official training set"
    partition = Partition(_hold_out_validation(train, test, settings.validation or 5000), rule, given=["test"])
    return Examples(images, list(parts[0].classes), f"{name} in {root}", lambda *_: partition)


def _load_own_data(settings: DataSettings, cache: Cache) -> Examples:
    """Read the user's files, or their `Dataset`."""
    return (_load_dataset if settings.dataset else read_examples)(settings, cache)


def _load_dataset(settings: DataSettings, cache: Cache) -> Examples:
    """Build the user's own `Dataset`, and read each item once. Any random transform is seeded."""
    from lightning.pytorch.utilities.seed import isolate_rng

    with ExitStack() as scratch:

        def write() -> dict[str, Any]:
            cache.root.mkdir(parents=True, exist_ok=True)
            folder = Path(scratch.enter_context(TemporaryDirectory(dir=cache.root)), "data")
            with isolate_rng():
                for seed in (random.seed, np.random.seed, torch.manual_seed):
                    seed(settings.split_seed)
                return write_examples(instantiate(settings.dataset, "data"), None, folder, None, asdict(settings))

        examples = read_examples(replace(settings, dataset=None, **ranks.run_on_rank_zero(write)), cache)
    return replace(examples, source=f"{len(examples.images):,} items of {(settings.dataset or {})['_target_']}")


DataSource = Callable[[DataSettings, Cache], Examples]
SOURCES: dict[str, DataSource] = {
    "digits": _load_digits,
    "fashion_mnist": partial(_load_torchvision, "FashionMNIST"),
    "cifar10": partial(_load_torchvision, "CIFAR10"),
    "folder": _load_own_data,
}


def _refuse_unused_root(name: str, root: Path) -> None:
    """Raise a UserError if the built-in data set `name` would not read `root`, which must be its download folder."""
    if root.is_file() and statistics.holds_only_statistics(file := DataFile.on_disk(root)):
        raise UserError(statistics.describe_misplaced_statistics(file))
    require(
        name != "digits" and not root.is_file(),
        f"data.root={root} has no effect on data={name}: add data=folder to use your own images.",
    )


def load_splits(
    settings: DataSettings, cache: Cache, source: DataSource | None = None, stored: Path | None = None
) -> Splits:
    """Read the data set that `settings` name, or else call `source`, divide it, and print what was read.

    If the file `stored` has a run's splits of these same examples, they are divided as it says.
    """
    check_one_of("data.name", settings.name, SOURCES)
    if settings.name != "folder" and settings.root:
        _refuse_unused_root(settings.name, Path(settings.root).expanduser())
    examples = (source or SOURCES[settings.name])(settings, cache)
    partition = ranks.run_on_rank_zero(
        lambda: (examples.read_partition(stored, settings) if stored else None) or examples.divide(examples, settings)
    )
    splits = resize_splits(examples.select(partition, settings), settings, cache)
    if settings.classes is not None:
        splits = reorder_classes(splits, settings.classes)
    if splits.classes and splits.train.labels is not None:
        present = set(splits.train.labels[splits.train.rows].tolist())
        if absent := [name for label, name in enumerate(splits.classes) if label not in present]:
            note = f"No training example is of the class {', '.join(absent[:12])}: all that it has are held out."
            splits = replace(splits, notes=[*splits.notes, note])
    for line in splits.summarize() + splits.notes:
        log.info("%s", line)
    return splits
