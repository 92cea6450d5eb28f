"""Grids of sampled images."""

import io
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure as Canvas
from PIL import Image

from rfdistill.report.charts import encode_canvas, method_color


def make_grid(images: np.ndarray, columns: int) -> np.ndarray:
    """uint8 `[N, C, H, W]` → one `[C, H', W']` picture, with white lines between the images."""
    count, channels, height, width = images.shape
    columns = min(columns, count)
    picture = np.full((channels, -(-count // columns) * (height + 1) - 1, columns * (width + 1) - 1), 255, np.uint8)
    for index, image in enumerate(images):
        top, left = index // columns * (height + 1), index % columns * (width + 1)
        picture[:, top : top + height, left : left + width] = image
    return picture


def _image(picture: np.ndarray) -> Image.Image:
    return Image.fromarray(picture[0] if len(picture) == 1 else picture.transpose(1, 2, 0))


def encode_png(picture: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    _image(picture).save(buffer, "PNG")
    return buffer.getvalue()


def render_sample_rows(rows: Mapping[str, np.ndarray]) -> dict[str, bytes]:
    """One labelled row of images for each method."""
    strips = {name: _image(make_grid(images, len(images))).convert("RGB") for name, images in rows.items()}
    count = max(map(len, rows.values()))
    width, height = next(iter(strips.values())).size
    span, margin = 0.45 * count, 0.2 + 0.085 * max(10, *map(len, rows))
    canvas = Canvas((margin + span, 1.12 * span * height / width * len(strips)))
    for index, (name, strip) in enumerate(strips.items()):
        box = (margin / (margin + span), 1 - (index + 0.95) / len(strips), span / (margin + span), 0.9 / len(strips))
        axes = canvas.add_axes(box)
        axes.imshow(strip, interpolation="none")
        axes.set_axis_off()
        axes.text(-0.08 / span, 0.5, name, transform=axes.transAxes, ha="right", va="center", color=method_color(name))
    return encode_canvas(canvas)
