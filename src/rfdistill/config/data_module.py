"""What `data=` reads, as a Lightning data module."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from rfdistill.config.compose import compose_config
from rfdistill.config.convert import to_settings
from rfdistill.data.images import ImageSet, Splits
from rfdistill.data.sources import load_splits
from rfdistill.data.space import PixelRange, RawValues
from rfdistill.flow.conditions import Conditions
from rfdistill.settings.data import DataSettings
from rfdistill.storage.cache import Cache


class FlowDataModule(LightningDataModule):
    """Reads and splits data as the commands do, into the batches that `FlowModule` takes.

    A batch is float samples, with images in [−1, 1], or (samples, labels), or (samples, {"argument": tensor}).

    Args:
        name: As in `data=`: "folder", "digits", "fashion_mnist" or "cifar10". By default "folder" if there is a `root`.
        root: As `data.root`.
        batch_size: The examples in a batch, on each device.
        num_workers: The processes that read batches.
        cache: Where decoded data is kept. By default, where the commands keep it.
        **settings: Any other key of `data`, as `image_size=32` or `conditions={"state": "observation"}`.

    Attributes:
        splits: After `setup`, the `train`, `validation` and `test` examples, and the names of their `classes`.

    Raises:
        rfdistill.errors.UserError: If a setting is unknown or the data cannot be read.

    Example:
        >>> from rfdistill.lightning import FlowDataModule
        >>> data = FlowDataModule("digits", batch_size=8)
        >>> data.setup()
        >>> images, labels = next(iter(data.train_dataloader()))
        >>> images.shape, labels.shape
        (torch.Size([8, 1, 8, 8]), torch.Size([8]))
    """

    splits: Splits

    def __init__(
        self,
        name: str | None = None,
        root: str | PathLike[str] | None = None,
        batch_size: int = 64,
        num_workers: int = 0,
        cache: str | PathLike[str] | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        keywords = {"data": {"root": root, **settings}} | ({"cache": cache} if cache else {})
        values = compose_config("train", [f"data={name or ('folder' if root else 'digits')}"], {}, keywords)
        self.settings, self.cache = to_settings(DataSettings, values["data"]), Cache(Path(values["cache"]))
        self.batch_size, self.num_workers = batch_size, num_workers

    def setup(self, stage: str | None = None) -> None:
        """Read the data. Of several processes, one decodes it while the others wait."""
        if not hasattr(self, "splits"):
            self.splits = load_splits(self.settings, self.cache)

    def train_dataloader(self) -> DataLoader:
        """Return the training examples, shuffled, and mirrored at random if `flips` is set."""
        return self._build_loader(self.splits.train, is_training=True)

    def val_dataloader(self) -> DataLoader:
        """Return the validation examples."""
        return self._build_loader(self.splits.validation)

    def test_dataloader(self) -> DataLoader:
        """Return the test examples."""
        return self._build_loader(self.splits.test)

    def _build_loader(self, examples: ImageSet, is_training: bool = False) -> DataLoader:
        points = (PixelRange() if examples.holds_images else RawValues()).as_points(examples)
        items = _Items(points, flips=is_training and self.settings.flips)
        return DataLoader(items, self.batch_size, shuffle=is_training, num_workers=self.num_workers)


class _Items(Dataset):
    """The `examples` one by one, each with its label or conditions."""

    def __init__(self, examples: ImageSet, flips: bool) -> None:
        self.examples, self.flips = examples, flips

    def __len__(self) -> int:
        return len(self.examples)

    def __getitem__(self, index: int) -> Any:
        points, given = self.examples[np.array([index])].read_points(torch.rand(1) < 0.5 if self.flips else None)
        if isinstance(given, Conditions):
            return points[0], {
                name: RawValues().encode(rows)[0] if rows.dtype == torch.uint8 else rows[0]
                for name, rows in given.tensors.items()
            }
        return points[0] if given is None else (points[0], given[0])
