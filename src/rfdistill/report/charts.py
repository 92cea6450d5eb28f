"""Figures as plain data, and the one place that draws them."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from rfdistill.report.tables import mean_and_spread
from rfdistill.results.selection import get_column, group_rows

# One method has one colour and marker everywhere. Markers keep coinciding curves, and gray prints, readable.
_LOOKS = {
    "teacher": ("#222222", "o"),
    "pd": ("#D55E00", "v"),
    "sd_clipped": ("#999999", "x"),
    "sd": ("#0072B2", "s"),
    "sd_time": ("#56B4E9", "+"),
    "sd_student": ("#009E73", "^"),
    "finetune": ("#E69F00", "D"),
    "rescaled": ("#CC79A7", "*"),
    "best_sampler": ("#D55E00", "v"),
    "improved": ("#332288", "P"),
    "probe": ("#117733", "P"),
    "ridge": ("#8C564B", "h"),
    "sd_gcv": ("#AA4499", "^"),
    "sd_oracle": ("#44AA99", "d"),
    "sd_refit": ("#999933", "<"),
    "floor": ("#777777", ""),
    "real": ("#777777", "."),
}
_SPARE = ("#6699CC", "#882255", "#B8A43A", "#661100", "#44803A", "#CC6677", "#117733", "#E69F00", "#332288", "#999999")
_STYLE: Any = {"font.size": 9, "pdf.fonttype": 42, "axes.spines.top": False, "axes.spines.right": False}


def method_color(name: str) -> str | None:
    return _LOOKS[name][0] if name in _LOOKS else None


@dataclass(frozen=True)
class Series:
    """`kind` is `points` (joined), `line`, `mark` (large, not joined) or `cloud`."""

    name: str
    x: Sequence[float]
    y: Sequence[float]
    spread: Sequence[float] | None = None
    kind: str = "points"
    label: str | None = None


@dataclass(frozen=True)
class Heatmap:
    """`values[y][x]`. Signed values get a diverging scale."""

    x: Sequence[float]
    y: Sequence[float]
    values: Sequence[Sequence[float]]


@dataclass(frozen=True)
class Panel:
    """`levels` are dashed horizontal lines. `log` holds the axes, x and y, that are logarithmic."""

    x: str
    y: str
    series: list[Series]
    title: str = ""
    log: str = ""
    levels: dict[str, float] = field(default_factory=dict)
    heat: Heatmap | None = None


@dataclass(frozen=True)
class Figure:
    name: str
    caption: str
    panels: list[Panel]
    columns: int = 3


def group_series(rows: Sequence[object], x: str, y: str, by: str = "method", error: str | None = None) -> list[Series]:
    """A series for each value of `by`: the mean of y at each x, with its spread or else its `error` column."""
    series = []
    for (name,), group in group_rows([row for row in rows if get_column(row, y) is not None], by).items():
        points = []
        for (position,), cell in sorted(group_rows(group, x).items()):
            mean, spread = mean_and_spread([get_column(row, y) for row in cell])
            points.append((position, mean, spread or (error and get_column(cell[0], error)) or 0.0))
        xs, ys, spreads = zip(*points, strict=True)
        series.append(Series(str(name), xs, ys, spreads))
    return series


def render_figure(figure: Figure) -> dict[str, bytes]:
    columns = min(figure.columns, len(figure.panels))
    lines = -(-len(figure.panels) // columns)
    with mpl.rc_context(_STYLE):
        width = 5.6 if columns == 1 else min(4.0 * columns, 11.0)
        canvas = Canvas((width, min(3.0, 1.1 * width / columns) * lines + 0.4), layout="constrained")
        legend: dict[str, Any] = {}
        for index, panel in enumerate(figure.panels):
            # Clouds are compared by eye, so they share their scale.
            first = canvas.axes[0] if index and panel.series and panel.series[0].kind == "cloud" else None
            axes = canvas.add_subplot(lines, columns, index + 1, sharex=first, sharey=first)
            _draw_panel(axes, panel)
            legend |= {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
        if legend:
            per_line = min(len(legend), int(width / max(1.2, 0.4 + 0.07 * max(map(len, legend)))))
            below: Any = "outside lower center"  # missing from matplotlib's annotations
            canvas.legend(legend.values(), legend, loc=below, ncols=per_line, frameon=False)
        return encode_canvas(canvas)


def encode_canvas(canvas: Canvas) -> dict[str, bytes]:
    """File contents by suffix: a PNG for the page, a PDF for a paper."""
    files = {}
    with mpl.rc_context(_STYLE):
        for suffix in ("png", "pdf"):
            buffer = io.BytesIO()
            canvas.savefig(buffer, format=suffix, dpi=150)
            files[suffix] = buffer.getvalue()
            canvas.set_layout_engine("none")  # laid out once
    return files


def _draw_panel(axes: Axes, panel: Panel) -> None:
    axes.set(xlabel=panel.x, ylabel=panel.y, title=panel.title)
    if panel.heat:
        _draw_heat(axes, panel.heat)
    for index, series in enumerate(panel.series):
        _draw_series(axes, series, *_LOOKS.get(series.name, (_SPARE[index % len(_SPARE)], "o")))
    for index, (name, level) in enumerate(panel.levels.items()):
        axes.axhline(level, color=method_color(name) or _SPARE[-index], linestyle="--", linewidth=1, label=name)
    for name in panel.log:
        axes.set(**{f"{name}scale": "log"})
        axis = getattr(axes, f"{name}axis")
        low, high = axis.get_view_interval()
        if high < 300 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 4 * low else tuple(range(1, 10))))
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())
    if "x" in panel.log:
        places = {x for series in panel.series for x in series.x}
        if 0 < len(places) <= 6 and all(float(x).is_integer() for x in places):
            axes.set_xticks(sorted(places))  # steps and calls are read off, not interpolated


def _draw_series(axes: Axes, series: Series, shade: str, marker: str) -> None:
    style: dict[str, Any] = {"color": shade, "label": series.label or series.name}
    if series.kind == "cloud":
        axes.scatter(series.x, series.y, s=2, color=shade, alpha=0.5, linewidths=0, rasterized=True)
        axes.set_aspect("equal")
    elif series.kind == "mark":
        axes.plot(series.x, series.y, linestyle="", marker=marker, markersize=8, **style)
    else:
        marker = marker if series.kind == "points" else ""
        axes.plot(series.x, series.y, marker=marker, markersize=4.5, fillstyle="none", linewidth=1.3, **style)
    if series.spread and any(series.spread):
        axes.errorbar(series.x, series.y, series.spread, linestyle="", color=shade, alpha=0.5, linewidth=1)


def _draw_heat(axes: Axes, heat: Heatmap) -> None:
    values = np.array(heat.values)
    reach = float(np.abs(values).max())
    signed = {"cmap": "RdBu_r", "norm": SymLogNorm(0.1, vmin=-reach, vmax=reach)} if values.min() < 0 else {}
    mesh = axes.pcolormesh(heat.x, heat.y, values, shading="gouraud", rasterized=True, **signed)  # type: ignore[arg-type]
    axes.figure.colorbar(mesh, ax=axes)
