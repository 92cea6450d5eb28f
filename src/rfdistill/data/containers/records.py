"""The types that all readers of containers share: a file, an image in it, and the state of one pass over the files."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import IO

import numpy as np

from rfdistill.errors import require


@dataclass(frozen=True)
class DataFile:
    """A file in a folder or an archive, which is opened only on demand.

    `name` is its path within the data set, and `display_name` is how messages call it. `digest()` hashes its content,
    or that of the archive that holds it.
    """

    name: PurePosixPath
    display_name: str
    open: Callable[[], IO[bytes]]
    digest: Callable[[], str]

    @property
    def suffix(self) -> str:
        return self.name.suffix.lower()


@dataclass(frozen=True)
class ImageRecord:
    """One image in a file, whose pixel values are decoded only on demand.

    `values()` returns `[H, W, 1 | 3]`, and is valid only until the reader yields its next record. `size` is (H, W).
    `kind` is `uint8`, `uint16`, or `other` for numbers of unknown range. If the image is `inverted`, 0 is white.
    `columns` holds what its container stores with it, such as a label, and `split` is where its container puts it.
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
    """The size limits of one pass over a data set's files, and what the readers collect during it.

    `notes` tell the user what was skipped. `class_names` names the numbers in a column, where a container does so.
    """

    max_pixels: int
    max_bytes: int
    channels: int | None = None
    total_bytes: int = 0
    notes: list[str] = field(default_factory=list)
    class_names: dict[str, list[str]] = field(default_factory=dict)

    def count_bytes(self, size: int, display_name: str) -> None:
        """Add `size` unpacked bytes to the total, and raise a UserError if that exceeds `max_bytes`."""
        self.total_bytes += size
        require(
            self.total_bytes <= self.max_bytes,
            f"{display_name} unpacks to more than {self.max_bytes:,} bytes: use less of it, or raise data.max_bytes.",
        )

    def check_size(self, height: int, width: int, display_name: str) -> None:
        """Raise a UserError if an image of this size has more than `max_pixels` pixels."""
        require(
            height * width <= self.max_pixels,
            f"{display_name} has more than {self.max_pixels:,} pixels: shrink it, or raise data.max_pixels.",
        )
