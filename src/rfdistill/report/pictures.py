"""Lays out images in grids, and encodes them as files."""

import io
import math
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure as Canvas
from PIL import Image

from rfdistill.report.charts import encode_canvas, method_color


def make_grid(images: np.ndarray, columns: int) -> np.ndarray:
    """Tile uint8 images `[N, C, H, W]` into one picture `[C, H', W']`, with white lines between them."""
    count, channels, height, width = images.shape
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    picture = np.full((channels, rows * (height + 1) - 1, columns * (width + 1) - 1), 255, np.uint8)
    for index, image in enumerate(images):
        top, left = index // columns * (height + 1), index % columns * (width + 1)
        picture[:, top : top + height, left : left + width] = image
    return picture


def _to_pil_image(picture: np.ndarray) -> Image.Image:
    """Convert a uint8 picture `[C, H, W]` to a PIL image."""
    return Image.fromarray(picture[0] if len(picture) == 1 else picture.transpose(1, 2, 0))


def encode_png(picture: np.ndarray) -> bytes:
    """Return a uint8 picture `[C, H, W]` as the contents of a PNG file."""
    buffer = io.BytesIO()
    _to_pil_image(picture).save(buffer, "PNG")
    return buffer.getvalue()


def render_sample_rows(rows: Mapping[str, np.ndarray]) -> dict[str, bytes]:
    """Draw one labelled row of uint8 images `[N, C, H, W]` for each name, and return PNG and PDF contents by suffix."""
    strips = {name: _to_pil_image(make_grid(images, len(images))).convert("RGB") for name, images in rows.items()}
    count = max(map(len, rows.values()))
    width, height = next(iter(strips.values())).size
    images_inches = 0.45 * count
    label_inches = 0.2 + 0.085 * max(10, *map(len, rows))
    total_inches = label_inches + images_inches
    canvas = Canvas((total_inches, 1.12 * images_inches * height / width * len(strips)))
    for index, (name, strip) in enumerate(strips.items()):
        left, bottom = label_inches / total_inches, 1 - (index + 0.95) / len(strips)
        axes = canvas.add_axes((left, bottom, images_inches / total_inches, 0.9 / len(strips)))
        axes.imshow(strip, interpolation="none")
        axes.set_axis_off()
        axes.text(
            -0.08 / images_inches,
            0.5,
            name,
            transform=axes.transAxes,
            ha="right",
            va="center",
            color=method_color(name),
        )
    return encode_canvas(canvas)
