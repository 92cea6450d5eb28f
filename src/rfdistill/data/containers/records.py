"""What every container gives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import IO

import numpy as np

from rfdistill.errors import require


@dataclass(frozen=True)
class DataFile:
    """A file in a folder or an archive. `name` is its place in the data set, and `shown` how messages call it."""

    name: PurePosixPath
    display_name: str
    open: Callable[[], IO[bytes]]
    digest: Callable[[], str]

    @property
    def suffix(self) -> str:
        return self.name.suffix.lower()


@dataclass(frozen=True)
class ImageRecord:
    """One image, whose `values()` `[H, W, 1 | 3]` can be asked for until the next record is.

    `kind` is `uint8`, `uint16`, or `other` for numbers of unknown range. If it is `inverted`, 0 is white.
    `columns` are what its container says of it, such as a label, and `split` is where its container puts it.
    """

    display_name: str
    size: tuple[int, int]
    kind: str
    gray: bool
    values: Callable[[], np.ndarray]
    inverted: bool = False
    columns: dict[str, str] = field(default_factory=dict)
    split: str | None = None


@dataclass
class ReadState:
    """What one pass over the members may take, and what it passed over."""

    max_pixels: int
    max_bytes: int
    channels: int | None = None
    spent: int = 0
    notes: list[str] = field(default_factory=list)
    names: dict[str, list[str]] = field(default_factory=dict)  # of the numbers in a column, where a container has them

    def count_bytes(self, size: int, shown: str) -> None:
        self.spent += size
        require(
            self.spent <= self.max_bytes,
            f"{shown} unpacks to more than {self.max_bytes:,} bytes: use less of it, or raise data.max_bytes.",
        )

    def check_size(self, height: int, width: int, shown: str) -> None:
        require(
            height * width <= self.max_pixels,
            f"{shown} has more than {self.max_pixels:,} pixels: shrink it, or raise data.max_pixels.",
        )
