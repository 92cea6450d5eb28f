"""Reading an image folder as format version 1 did, so that its runs find the images that they were made from.

It read only image files, their first page, and labels and splits from plainly named folders.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property, partial
from pathlib import Path

from rfdistill.data.containers.arrays import Part
from rfdistill.data.containers.files import DataFile, ReadState, list_files
from rfdistill.data.examples import Examples
from rfdistill.data.labels.assignment import LabelAssignment
from rfdistill.data.labels.layout import strip_common_folders
from rfdistill.data.pictures import pillow
from rfdistill.data.pictures.decoding import Decoder
from rfdistill.data.pictures.depth import BitDepth
from rfdistill.data.reading import build_examples
from rfdistill.data.stored_rows import StoredRows
from rfdistill.errors import require
from rfdistill.runtime import ranks
from rfdistill.settings.data import DataSettings
from rfdistill.storage.cache import Cache

_SUFFIXES = {".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".webp", ".bmp", ".tif", ".tiff"}
_SPLIT_FOLDERS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "valid", "validation"), "validation"),
    **dict.fromkeys(("test", "testing"), "test"),
}


def read_v1_folder(settings: DataSettings, cache: Cache) -> Examples:
    """Read the images under `settings.root`, with the classes and splits that format version 1 gave them."""
    decoded, assignment = ranks.run_on_rank_zero(partial(_decode_folder, settings, cache))
    return build_examples(decoded, {}, assignment, settings)


class _V1Decoder(Decoder):
    """An image decoder that reads files as format version 1 did.

    It takes only each file's first page, wide gray values as 16 bits, and 16-bit colour as its high byte.
    """

    @cached_property
    def cache_key(self) -> dict[str, object]:
        """Return the decoded images' cache key, marked so that it differs from that of today's decoder."""
        return {**super().cache_key, "format_version": 1}

    def resolve_depths(self) -> dict[str, BitDepth]:
        """Return the full bit depth for each integer type: version 1 did not measure how many bits are used."""
        return {"uint8": BitDepth(8), "uint16": BitDepth(16)}

    def iter_rows(self, state: ReadState) -> Iterator[Iterator[pillow.ImageRecord]]:
        """Yield a record of each file's first page."""
        for file in (part.file for part in self.parts):
            with file.open() as opened:
                first_page = next(pillow.read_pages(opened, file.display_name, state))
                image = pillow.open_picture(opened)
                kind = "uint16" if image.mode[0] in "IF" else "uint8"
                values = partial(pillow.read_upright, image, file.display_name)
                yield iter([pillow.ImageRecord(file.display_name, first_page.size, kind, first_page.gray, values)])


def _decode_folder(settings: DataSettings, cache: Cache) -> tuple[StoredRows, LabelAssignment]:
    """Decode the folder's images into the cache, and return them with each one's split and class."""

    def is_image(file: DataFile) -> bool:
        return file.suffix in _SUFFIXES

    root = Path(str(settings.root)).expanduser()
    with ExitStack() as open_archives:
        files = list(filter(is_image, list_files(root, is_image, ReadState.from_settings(settings), open_archives)))
        require(files, f"No PNG, JPEG or other image is in {root}: check the path.")
        return _V1Decoder(list(map(Part, files)), settings, cache).decode(), _assign_by_folders(files)


def _assign_by_folders(files: list[DataFile]) -> LabelAssignment:
    """Take each file's split from its first folder, if all of those name splits, and its class from the next."""
    folders = strip_common_folders([file.name.parent.parts for file in files])
    splits = [_SPLIT_FOLDERS.get(parts[0].lower()) if parts else None for parts in folders]
    if all(splits):
        return LabelAssignment(splits, [parts[1] if parts[1:] else None for parts in folders])
    return LabelAssignment([None] * len(files), [parts[0] if parts else None for parts in folders])
