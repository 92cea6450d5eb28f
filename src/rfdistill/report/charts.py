"""Describes figures as plain data, and draws them with matplotlib."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from rfdistill.report.tables import compute_mean_and_std
from rfdistill.results.selection import get_column, group_rows

# One method has one colour and marker everywhere. Markers keep coinciding curves, and gray prints, readable.
_COLOR_AND_MARKER = {
    "teacher": ("#222222", "o"),
    "pd": ("#D55E00", "v"),
    "sd_clipped": ("#999999", "x"),
    "sd": ("#0072B2", "s"),
    "sd_time": ("#56B4E9", "+"),
    "sd_student": ("#009E73", "^"),
    "finetune": ("#E69F00", "D"),
    "rescaled": ("#CC79A7", "*"),
    "original": ("#009E73", "*"),
    "best_sampler": ("#D55E00", "v"),
    "improved": ("#332288", "P"),
    "probe": ("#117733", "P"),
    "ridge": ("#8C564B", "h"),
    "sd_gcv": ("#AA4499", "^"),
    "sd_oracle": ("#44AA99", "d"),
    "sd_refit": ("#999933", "<"),
    "floor": ("#777777", ""),
    "real": ("#777777", "."),
    "reference": ("#777777", "."),
}
# For series that are not named after a method.
_SPARE_COLORS = (
    "#6699CC",
    "#882255",
    "#B8A43A",
    "#661100",
    "#44803A",
    "#CC6677",
    "#117733",
    "#E69F00",
    "#332288",
    "#999999",
)
_STYLE: Any = {"font.size": 9, "pdf.fonttype": 42, "axes.spines.top": False, "axes.spines.right": False}


def method_color(name: str) -> str | None:
    """Return the colour that a method has in every figure and table, or None if `name` is not a method."""
    return _COLOR_AND_MARKER[name][0] if name in _COLOR_AND_MARKER else None


@dataclass(frozen=True)
class Series:
    """One curve or set of points in a panel, with `error_bars` in y.

    `kind` is `points` (joined markers), `line`, `mark` (large markers, not joined) or `cloud` (a scatter plot).
    `name` picks the colour and marker, and stands in the legend unless there is a `label`.
    """

    name: str
    x: Sequence[float]
    y: Sequence[float]
    error_bars: Sequence[float] | None = None
    kind: str = "points"
    label: str | None = None


@dataclass(frozen=True)
class Heatmap:
    """A grid of `values[y][x]` that is drawn in colour. If any is negative, the colour scale diverges from 0."""

    x: Sequence[float]
    y: Sequence[float]
    values: Sequence[Sequence[float]]


@dataclass(frozen=True)
class Panel:
    """One plot of a figure.

    `log_axes` names its logarithmic axes: "x", "y" or "xy". `levels` are dashed horizontal lines, by label.
    """

    xlabel: str
    ylabel: str
    series: list[Series]
    title: str = ""
    log_axes: str = ""
    levels: dict[str, float] = field(default_factory=dict)
    heatmap: Heatmap | None = None


@dataclass(frozen=True)
class Figure:
    """A captioned grid of panels that is yet to be drawn. `name` is the stem of its files."""

    name: str
    caption: str
    panels: list[Panel]
    columns: int = 3


def group_series(rows: Sequence[object], x: str, y: str, by: str = "method", error: str | None = None) -> list[Series]:
    """Return one series for each value of the column `by`, with the mean of the column `y` at each `x`.

    An error bar is the standard deviation of the rows at that x, or, if that is missing or 0, their `error` column.
    """
    series = []
    measured = [row for row in rows if get_column(row, y) is not None]
    for (name,), group in group_rows(measured, by).items():
        points = []
        for (position,), cell in sorted(group_rows(group, x).items()):
            mean, std = compute_mean_and_std([get_column(row, y) for row in cell])
            points.append((position, mean, std or (error and get_column(cell[0], error)) or 0.0))
        xs, ys, error_bars = zip(*points, strict=True)
        series.append(Series(str(name), xs, ys, error_bars))
    return series


def render_figure(figure: Figure) -> dict[str, bytes]:
    """Draw a figure with one legend below its panels, and return its PNG and PDF contents by file suffix."""
    columns = min(figure.columns, len(figure.panels))
    rows = math.ceil(len(figure.panels) / columns)
    with mpl.rc_context(_STYLE):
        width = 5.6 if columns == 1 else min(4.0 * columns, 11.0)
        canvas = Canvas((width, min(3.0, 1.1 * width / columns) * rows + 0.4), layout="constrained")
        legend: dict[str, Any] = {}
        for index, panel in enumerate(figure.panels):
            # Clouds are compared by eye, so they share their scale.
            shared = canvas.axes[0] if index and panel.series and panel.series[0].kind == "cloud" else None
            axes = canvas.add_subplot(rows, columns, index + 1, sharex=shared, sharey=shared)
            _draw_panel(axes, panel)
            legend |= {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
        if legend:
            entry_width = max(1.2, 0.4 + 0.07 * max(map(len, legend)))
            per_line = min(len(legend), int(width / entry_width))
            below: Any = "outside lower center"  # missing from matplotlib's annotations
            canvas.legend(legend.values(), legend, loc=below, ncols=per_line, frameon=False)
        return encode_canvas(canvas)


def encode_canvas(canvas: Canvas) -> dict[str, bytes]:
    """Return a matplotlib figure's file contents by suffix: a PNG for the page, and a PDF for a paper."""
    files = {}
    with mpl.rc_context(_STYLE):
        for suffix in ("png", "pdf"):
            buffer = io.BytesIO()
            canvas.savefig(buffer, format=suffix, dpi=150)
            files[suffix] = buffer.getvalue()
            canvas.set_layout_engine("none")  # the second format reuses the layout
    return files


def _draw_panel(axes: Axes, panel: Panel) -> None:
    axes.set(xlabel=panel.xlabel, ylabel=panel.ylabel, title=panel.title)
    if panel.heatmap:
        _draw_heatmap(axes, panel.heatmap)
    for index, series in enumerate(panel.series):
        spare_color = _SPARE_COLORS[index % len(_SPARE_COLORS)]
        color, marker = _COLOR_AND_MARKER.get(series.name, (spare_color, "o"))
        _draw_series(axes, series, color, marker)
    for index, (name, level) in enumerate(panel.levels.items()):
        axes.axhline(level, color=method_color(name) or _SPARE_COLORS[-index], linestyle="--", linewidth=1, label=name)
    for name in panel.log_axes:
        axes.set(**{f"{name}scale": "log"})
        axis = getattr(axes, f"{name}axis")
        low, high = axis.get_view_interval()
        if high < 300 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 4 * low else tuple(range(1, 10))))
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())
    if "x" in panel.log_axes:
        positions = {x for series in panel.series for x in series.x}
        if 0 < len(positions) <= 6 and all(float(x).is_integer() for x in positions):
            axes.set_xticks(sorted(positions))  # steps and calls are read off, not interpolated


def _draw_series(axes: Axes, series: Series, color: str, marker: str) -> None:
    style: dict[str, Any] = {"color": color, "label": series.label or series.name}
    if series.kind == "cloud":
        axes.scatter(series.x, series.y, s=2, color=color, alpha=0.5, linewidths=0, rasterized=True)
        axes.set_aspect("equal")
    elif series.kind == "mark":
        axes.plot(series.x, series.y, linestyle="", marker=marker, markersize=8, **style)
    else:
        marker = marker if series.kind == "points" else ""
        axes.plot(series.x, series.y, marker=marker, markersize=4.5, fillstyle="none", linewidth=1.3, **style)
    if series.error_bars and any(series.error_bars):
        axes.errorbar(series.x, series.y, series.error_bars, linestyle="", color=color, alpha=0.5, linewidth=1)


def _draw_heatmap(axes: Axes, heatmap: Heatmap) -> None:
    values = np.array(heatmap.values)
    limit = float(np.abs(values).max())
    diverging = {"cmap": "RdBu_r", "norm": SymLogNorm(0.1, vmin=-limit, vmax=limit)} if values.min() < 0 else {}
    mesh = axes.pcolormesh(heatmap.x, heatmap.y, values, shading="gouraud", rasterized=True, **diverging)  # type: ignore[arg-type]
    axes.figure.colorbar(mesh, ax=axes)
