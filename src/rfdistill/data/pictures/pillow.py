"""Reading image files with Pillow. Each page gives a record whose pixels do not depend on how it was saved."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import IO, Any

import numpy as np
from PIL import ExifTags, Image, ImageOps

from rfdistill.data.containers.files import ARCHIVE_ERRORS, DataFile, ReadState
from rfdistill.errors import UserError, summarize_error

# Pillow knows these by name, but reads them through another program, or not at all.
_EXCLUDED_FORMATS = {"BUFR", "EPS", "GRIB", "HDF5", "IPTC", "MPEG", "WMF"}
# In other formats, further frames are layers or previews.
_MULTI_PAGE_FORMATS = {"TIFF", "DCX", "GIF", "PNG", "WEBP", "AVIF", "FLI"}
_SUBFILE_TYPE, _PHOTOMETRIC, _BITS_PER_SAMPLE = 254, 262, 258  # TIFF tags
_SIDEWAYS_ORIENTATIONS = (5, 6, 7, 8)  # of EXIF: these swap height and width


@dataclass(frozen=True)
class ImageRecord:
    """One image in a file, whose pixel values are decoded only on demand.

    `values()` returns `[H, W, 1 | 3]`, and is valid only until the reader yields its next record. `size` is (H, W).
    `kind` is `uint8`, `uint16`, or `other` for numbers of unknown range. If the image is `inverted`, 0 is white.
    """

    display_name: str
    size: tuple[int, int]
    kind: str
    gray: bool
    values: Callable[[], np.ndarray]
    inverted: bool = False


@cache
def _list_formats() -> tuple[str, ...]:
    """Return the names of the formats that Pillow decodes by itself, with the most common first."""
    Image.preinit()
    Image.init()
    return tuple(name for name in Image.ID if name not in _EXCLUDED_FORMATS)


@cache
def _list_suffixes() -> frozenset[str]:
    formats = Image.registered_extensions()
    return frozenset({".mpo", *(suffix for suffix, name in formats.items() if name in _list_formats())})


def is_picture(file: DataFile) -> bool:
    """Say whether `file` has the suffix of a format that Pillow decodes by itself."""
    return file.suffix in _list_suffixes()


def read_pages(stream: IO[bytes], display_name: str, state: ReadState) -> Iterator[ImageRecord]:
    """Yield a record for each page or frame of the encoded image in `stream`, leaving out a TIFF's previews."""
    with report_unreadable(display_name):
        image = open_picture(stream)
        page_count = getattr(image, "n_frames", 1) if image.format in _MULTI_PAGE_FORMATS else 1
    for page in range(page_count):
        with report_unreadable(display_name):
            if page:
                image.seek(page)
            state.check_size(image.height, image.width, display_name)
            tags = getattr(image, "tag_v2", {})
            is_16_bit_colour = _is_16_bit_colour(image)
            # Pillow reports a TIFF's size as already turned upright.
            is_sideways = (
                image.format != "TIFF" and image.getexif().get(ExifTags.Base.Orientation) in _SIDEWAYS_ORIENTATIONS
            )
        if page and tags.get(_SUBFILE_TYPE, 0) & 1:
            state.notes.append("preview pages of TIFF files are left out")
            continue

        is_wide_gray = _is_wide_gray(image)
        if is_16_bit_colour or image.mode.startswith("I;16"):
            kind = "uint16"
        elif is_wide_gray:
            kind = "other"
        else:
            kind = "uint8"
        if is_16_bit_colour:
            read_values = partial(_read_16_bit_colour, stream, page, display_name)
        else:
            read_values = partial(_read_values, image, display_name)
        yield ImageRecord(
            display_name=f"{display_name}, page {page + 1}" if page_count > 1 else display_name,
            size=(image.width, image.height) if is_sideways else (image.height, image.width),
            kind=kind,
            gray=is_wide_gray or image.mode in ("1", "L", "LA"),
            values=read_values,
            inverted=is_wide_gray and tags.get(_PHOTOMETRIC) == 0,  # Pillow inverts 8 bits only
        )


def open_picture(stream: IO[bytes]) -> Any:
    """Open an encoded image with Pillow, in any format that it decodes by itself, without decoding its pixels yet.

    This takes a stream because, given a path, Pillow maps a gray TIFF into memory and garbles its rotation.
    """
    return Image.open(stream, formats=_list_formats())


@contextmanager
def report_unreadable(display_name: str) -> Iterator[None]:
    """Turn Pillow's errors on a damaged or oversized image into a UserError that names it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            yield
    except Image.DecompressionBombError:
        raise UserError(f"{display_name} has too many pixels to open safely: shrink it.") from None
    except (OSError, ValueError, SyntaxError, TypeError, LookupError, *ARCHIVE_ERRORS) as error:
        cause = "no format fits" if isinstance(error, Image.UnidentifiedImageError) else summarize_error(error)
        raise UserError(f"{display_name} is not a readable image ({cause}): replace or remove it.") from error


def _read_values(opened: Any, display_name: str) -> np.ndarray:
    """Return the pixel values `[H, W, 1 | 3]` of an open image, with those of a 12-bit TIFF widened to 16 bits."""
    values = read_upright(opened, display_name)
    is_twelve_bit = _is_wide_gray(opened) and getattr(opened, "tag_v2", {}).get(_BITS_PER_SAMPLE) == (12,)
    return values << 4 if is_twelve_bit else values


def read_upright(opened: Any, display_name: str) -> np.ndarray:
    """Return the pixel values `[H, W, 1 | 3]` of an open image, turned upright, and on white where transparent."""
    with report_unreadable(display_name):
        image = ImageOps.exif_transpose(opened)
        if _is_wide_gray(image):
            return np.asarray(image)[..., None]
        if image.has_transparency_data:
            image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        return np.asarray(image)[..., None] if image.mode == "L" else np.asarray(image.convert("RGB"))


def _is_wide_gray(image: Any) -> bool:
    """Return whether a Pillow image has one channel of integers or floats that are wider than 8 bits."""
    return image.mode[0] in "IF"


def _get_raw_mode(tile: Any) -> str:
    """Return Pillow's name for how the pixels of a tile are laid out in the file, such as `RGB;16B`."""
    return str(tile.args[0] if isinstance(tile.args, tuple) and tile.args else tile.args)


def _with_raw_mode(tile: Any, raw_mode: str) -> Any:
    """Return a copy of a Pillow tile that is decoded as if the file laid its pixels out in `raw_mode`."""
    return tile._replace(args=(raw_mode, *tile.args[1:]) if isinstance(tile.args, tuple) else raw_mode)


def _is_16_bit_colour(image: Any) -> bool:
    return image.mode == "RGB" and any(_get_raw_mode(tile).startswith("RGB;16") for tile in image.tile)


def _read_16_bit_colour(stream: IO[bytes], page: int, display_name: str) -> np.ndarray:
    """Return all 16 bits of a colour page, as uint16 `[H, W, 3]`.

    Pillow keeps only the high byte of each value. So the page is decoded again with the byte order swapped, which
    gives the low byte.
    """
    position = stream.tell()
    decoded = []
    with report_unreadable(display_name):
        for swap_bytes in (False, True):
            image = open_picture(stream)
            image.seek(page)
            if swap_bytes:
                swapped_mode = "RGB;16L" if _get_raw_mode(image.tile[0]).endswith("B") else "RGB;16B"
                image.tile = [_with_raw_mode(tile, swapped_mode) for tile in image.tile]
            upright = ImageOps.exif_transpose(image)
            decoded.append(np.asarray(upright).astype(np.uint16))
    stream.seek(position)
    high_byte, low_byte = decoded
    return high_byte << 8 | low_byte
