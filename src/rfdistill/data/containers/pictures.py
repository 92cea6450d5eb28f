"""Image files, each page of which is a record that does not depend on how it was saved."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import IO, Any

import numpy as np
from PIL import ExifTags, Image, ImageOps

from rfdistill.data.containers.records import DataFile, ImageRecord, ReadState
from rfdistill.data.containers.tree import ARCHIVE_ERRORS
from rfdistill.errors import UserError, summarize_error

# Pillow knows these by name, but reads them through another program, or not at all.
_NO_PICTURES = {"BUFR", "EPS", "GRIB", "HDF5", "IPTC", "MPEG", "WMF"}
_PAGED = {"TIFF", "DCX", "GIF", "PNG", "WEBP", "AVIF", "FLI"}  # the others' further frames are layers or previews
_SUBFILE_TYPE, _PHOTOMETRIC, _BITS = 254, 262, 258  # TIFF tags


@cache
def image_suffixes() -> frozenset[str]:
    known = Image.registered_extensions().items()
    return frozenset({".mpo", *(suffix for suffix, kind in known if kind in Image.OPEN and kind not in _NO_PICTURES)})


def read_records(member: DataFile, reading: ReadState) -> Iterator[ImageRecord]:
    with member.open() as file:
        yield from read_pages(file, member.display_name, reading)


def read_pages(file: IO[bytes], shown: str, reading: ReadState) -> Iterator[ImageRecord]:
    with report_unreadable(shown):
        image = open_picture(file)
        count = getattr(image, "n_frames", 1) if image.format in _PAGED else 1
    for page in range(count):
        with report_unreadable(shown):
            if page:
                image.seek(page)
            reading.check_size(image.height, image.width, shown)
            tags = getattr(image, "tag_v2", {})
            deep = _is_deep_colour(image)
            # Pillow reports a TIFF's size as already turned.
            turned = image.format != "TIFF" and image.getexif().get(ExifTags.Base.Orientation) in (5, 6, 7, 8)
        if page and tags.get(_SUBFILE_TYPE, 0) & 1:
            reading.notes.append("preview pages of TIFF files are left out")
            continue
        wide = image.mode[0] in "IF"
        kind = "uint16" if deep or image.mode.startswith("I;16") else "other" if wide else "uint8"
        yield ImageRecord(
            shown + f", page {page + 1}" * (count > 1),
            (image.width, image.height) if turned else (image.height, image.width),
            kind,
            wide or image.mode in ("1", "L", "LA"),
            partial(_deep_colour, file, page, shown) if deep else partial(_values, image, shown),
            inverted=wide and tags.get(_PHOTOMETRIC) == 0,  # Pillow inverts 8 bits only
        )


def open_picture(file: IO[bytes]) -> Any:
    # From an open file: given a path, Pillow maps a gray TIFF into memory and garbles its rotation.
    Image.init()
    return Image.open(file, formats=[kind for kind in Image.ID if kind not in _NO_PICTURES])


@contextmanager
def report_unreadable(shown: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            yield
    except Image.DecompressionBombError:
        raise UserError(f"{shown} has too many pixels to open safely: shrink it.") from None
    except (OSError, ValueError, SyntaxError, TypeError, LookupError, *ARCHIVE_ERRORS) as error:
        cause = "no format fits" if isinstance(error, Image.UnidentifiedImageError) else summarize_error(error)
        raise UserError(f"{shown} is not a readable image ({cause}): replace or remove it.") from error


def _values(opened: Any, display_name: str) -> np.ndarray:
    """Return the pixel values `[H, W, 1 | 3]` of an open image, with those of a 12-bit TIFF widened to 16 bits."""
    values = read_upright(opened, display_name)
    is_twelve_bit = opened.mode[0] in "IF" and getattr(opened, "tag_v2", {}).get(_BITS) == (12,)
    return values << 4 if is_twelve_bit else values


def read_upright(opened: Any, display_name: str) -> np.ndarray:
    """Return the pixel values `[H, W, 1 | 3]` of an open image, turned upright, and on white where transparent."""
    with report_unreadable(display_name):
        image = ImageOps.exif_transpose(opened)
        if image.mode[0] in "IF":
            return np.asarray(image)[..., None]
        if image.has_transparency_data:
            image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        return np.asarray(image)[..., None] if image.mode == "L" else np.asarray(image.convert("RGB"))


def _raw_mode(tile: Any) -> str:
    return str(tile.args[0] if isinstance(tile.args, tuple) and tile.args else tile.args)


def _is_deep_colour(image: Any) -> bool:
    return image.mode == "RGB" and any(_raw_mode(tile).startswith("RGB;16") for tile in image.tile)


def _deep_colour(file: IO[bytes], page: int, shown: str) -> np.ndarray:
    """Pillow keeps only the high byte of 16-bit colour. Told that the byte order is the other, it keeps the low one."""
    halves, position = [], file.tell()
    with report_unreadable(shown):
        for swapped in (False, True):
            image = open_picture(file)
            image.seek(page)
            if swapped:
                other = "RGB;16L" if _raw_mode(image.tile[0]).endswith("B") else "RGB;16B"
                image.tile = [
                    t._replace(args=(other, *t.args[1:]) if isinstance(t.args, tuple) else other) for t in image.tile
                ]
            halves.append(np.asarray(ImageOps.exif_transpose(image)).astype(np.uint16))
    file.seek(position)
    return halves[0] << 8 | halves[1]
