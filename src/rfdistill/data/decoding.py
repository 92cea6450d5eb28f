"""One image file → 8-bit pixels that do not depend on how it was saved."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageOps

from rfdistill.data.images import Shape
from rfdistill.errors import UserError, brief, require

_FORMATS = ("PNG", "JPEG", "WEBP", "BMP", "TIFF")


@contextmanager
def _opened(path: Path, max_pixels: int) -> Iterator[Image.Image]:
    too_large = f"{path} has more than {max_pixels:,} pixels: shrink it, or raise data.max_pixels."
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            # From an open file: given a path, Pillow maps a gray TIFF into memory and garbles its rotation.
            with path.open("rb") as file, Image.open(file, formats=_FORMATS) as image:
                require(image.width * image.height <= max_pixels, too_large)
                yield image
    except Image.DecompressionBombError:
        raise UserError(f"{path} has too many pixels to open safely: shrink it.") from None
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        raise UserError(f"{path} is not a readable image ({brief(error)}): replace or remove it.") from error


def upright_size(path: Path, max_pixels: int) -> tuple[int, int]:
    """Height and width after EXIF rotation. An image past the limit is refused from its header."""
    with _opened(path, max_pixels) as image:
        # Pillow reports a TIFF's size as already turned.
        turned = image.format != "TIFF" and image.getexif().get(ExifTags.Base.Orientation) in (5, 6, 7, 8)
        return (image.width, image.height) if turned else (image.height, image.width)


def has_colour(path: Path, max_pixels: int) -> bool:
    """By its pixels, not its mode: a gray picture saved as RGB is gray."""
    with _opened(path, max_pixels) as image:
        pixels = np.asarray(_as_rgb(image, path))
    return bool((pixels != pixels[..., :1]).any())


def decode(path: Path, shape: Shape, max_pixels: int) -> np.ndarray:
    """uint8 `[C, H, W]`: upright, on white where transparent, resized to cover `shape` and centre-cropped."""
    channels, height, width = shape
    with _opened(path, max_pixels) as opened:
        image = _as_rgb(ImageOps.exif_transpose(opened), path)
    if image.size != (width, height):
        image = ImageOps.fit(image, (width, height), Image.Resampling.LANCZOS)
    return np.asarray(image.convert("L"))[None] if channels == 1 else np.asarray(image).transpose(2, 0, 1)


def _as_rgb(image: Image.Image, path: Path) -> Image.Image:
    require(image.mode != "F", f"{path} holds floats, whose range is unknown: save it with 8 or 16 bits.")
    if image.mode.startswith("I"):
        values = np.asarray(image)
        require(values.min() >= 0 and values.max() < 2**16, f"{path} is not 8- or 16-bit: save it as either.")
        # The high byte, as Pillow takes of 16-bit colour. Its own conversion of 16-bit gray clips at 255.
        image = Image.fromarray((values >> 8).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")
