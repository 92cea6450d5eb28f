"""Draws samples beside their conditions: as rows of images, or as curves and scatter plots where they are none."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas

from rfdistill.report.charts import encode_canvas, method_color
from rfdistill.report.pictures import render_sample_rows

_SINGLE_SAMPLES, _MAX_CURVES = 5, 8


def render_samples(samples: Mapping[str, np.ndarray], conditions: Mapping[str, np.ndarray]) -> dict[str, bytes]:
    """Draw each method's `samples` under the `conditions` that they share, and return PNG and PDF contents."""
    first = next(iter(samples.values()))
    if first.dtype != np.uint8:
        return _render_values(samples, conditions)
    given = {f"given {name}": _to_tiles(rows, first.shape[2:]) for name, rows in conditions.items()}
    return render_sample_rows({**given, **samples})


def _to_tiles(rows: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """Return each row of a condition as a uint8 picture of `size`: an image enlarged, or else its numbers in gray."""
    if rows.ndim != 4 or rows.shape[1] not in (1, 3):
        rows = rows.reshape(len(rows), 1, rows.shape[1] if rows.ndim > 2 else 1, -1)
    if rows.dtype != np.uint8:
        low, high = np.percentile(rows.astype(float), (1, 99))
        rows = (255 * np.clip((rows - low) / max(high - low, 1e-12), 0, 1)).astype(np.uint8)
    down, across = (np.arange(new) * old // new for new, old in zip(size, rows.shape[2:], strict=True))
    return rows[:, :, down][:, :, :, across]


def _render_values(samples: Mapping[str, np.ndarray], conditions: Mapping[str, np.ndarray]) -> dict[str, bytes]:
    """Draw a line of plots for each method: all its samples together, and then the first few alone."""
    singles = min(_SINGLE_SAMPLES, *map(len, samples.values()))
    # Fixed margins, and ticks on the outer plots alone: laying out every plot's would take seconds.
    height = 1.4 * len(samples) + 0.8
    margins = {"left": 0.07, "right": 0.99, "bottom": 0.3 / height, "top": 1 - 0.5 / height}
    canvas = Canvas((1.7 * (singles + 1), height))
    grid = canvas.subplots(len(samples), singles + 1, sharex=True, sharey=True, squeeze=False, gridspec_kw=margins)
    for (row, column), axes in np.ndenumerate(grid):
        axes.xaxis.set_visible(row == len(grid) - 1)
        axes.yaxis.set_visible(column == 0)
    for line, (name, values) in zip(grid, samples.items(), strict=True):
        color = method_color(name) or "black"
        line[0].set_ylabel(name, color=color)
        _plot(line[0], values, color, alpha=0.4)
        for index, axes in enumerate(line[1:]):
            if _plot(axes, values[index : index + 1], color, alpha=1.0):
                for point in (rows[index] for rows in conditions.values() if rows.shape[1:] == (2,)):
                    axes.plot(*point, "k+")
    grid[0, 0].set_title("all", fontsize=8)
    for index, axes in enumerate(grid[0, 1:]):
        axes.set_title("\n".join(_describe(name, rows[index]) for name, rows in conditions.items()), fontsize=7)
    return encode_canvas(canvas)


def _plot(axes: Axes, values: np.ndarray, color: str, alpha: float) -> bool:
    """Plot samples as points or paths in the plane, or else as curves along their longer axis. Say if in the plane."""
    rows = values.reshape(len(values), values.shape[1], -1)
    rows = rows.transpose(0, 2, 1) if values.ndim == 2 and values.shape[1] == 2 else rows
    if rows.shape[1] < rows.shape[2] and rows.shape[1:] != (1, 2):
        rows = rows.transpose(0, 2, 1)
    is_planar = rows.shape[2] == 2
    for row in rows:
        lines = (row[:, 0], row[:, 1]) if is_planar else (row[:, :_MAX_CURVES],)
        axes.plot(*lines, color=color, alpha=alpha, linewidth=0.8, marker="." if len(row) == 1 else "")
    return is_planar


def _describe(name: str, row: np.ndarray) -> str:
    """Return a condition's name with its first numbers."""
    numbers = ", ".join(f"{value:.2g}" for value in row.ravel()[:3].astype(float))
    return f"{name}: {numbers}{', …' if row.size > 3 else ''}"
