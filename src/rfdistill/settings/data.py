"""The settings that say which images to use, and how to read them."""

from dataclasses import dataclass
from typing import Any

from rfdistill.errors import require
from rfdistill.settings.checks import check_at_least, check_one_of

MIN_IMAGES = 4  # precision and recall look at each image's three nearest neighbours


@dataclass
class DataSettings:
    """The `data` section of the config: which images to use, and how. `configs/base.yaml` explains each key."""

    name: str
    root: str | None
    image_size: list[int] | None
    channels: int | None
    validation: int | None
    split_seed: int
    flips: bool
    max_pixels: int
    max_bytes: int = 50_000_000_000
    labels: str | None = None
    label_column: str | None = None
    classes: Any = None
    bits: int | None = None
    range: list[float] | None = None

    def __post_init__(self) -> None:
        if self.image_size is not None:
            require(len(self.image_size) in (1, 2), "data.image_size takes a side, or [height,width].")
            check_at_least("data.image_size", min(self.image_size), 1)
        if self.channels is not None:
            check_one_of("data.channels", self.channels, (1, 3))
        check_at_least("data.validation", self.validation, MIN_IMAGES)
        check_at_least("data.max_pixels", self.max_pixels, 1)
        check_at_least("data.max_bytes", self.max_bytes, 1)
        require(self.bits is None or 1 <= self.bits <= 16, f"data.bits={self.bits} is out of range: use 1 to 16.")
        require(
            self.range is None or (len(self.range) == 2 and self.range[0] != self.range[1] and self.bits is None),
            "data.range takes black and white, as in data.range=[0,16], and no data.bits beside it.",
        )
        folder_keys = ["labels", "label_column", "bits", "range"]
        if self.name == "digits":  # the other built-in data sets are downloaded to `root`
            folder_keys.append("root")
        for key in folder_keys:
            require(
                self.name == "folder" or getattr(self, key) is None,
                f"data.{key} has no effect on data={self.name}: add data=folder to use your own images.",
            )
