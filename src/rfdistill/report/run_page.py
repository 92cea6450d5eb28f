"""The page, figures and CSV of one run."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from rfdistill.report.charts import Figure, Panel, Series, group_series
from rfdistill.report.page import Page, Part, Picture, Strip
from rfdistill.report.pictures import encode_png, make_grid, render_sample_rows
from rfdistill.report.tables import Table, build_score_tables, format_number, to_csv
from rfdistill.report.verdict import describe_results
from rfdistill.results.details import HELD_OUT_COPY_SHARE, ImproveDetails, MixingDetails, ProbeDetails
from rfdistill.results.files import Results
from rfdistill.results.rows import REFERENCE_COLUMNS
from rfdistill.results.selection import filter_rows, get_column, group_rows
from rfdistill.storage import atomic

_LEGEND = (
    "Risk is the mean squared velocity error on test images. ± is one standard error, over the sampling noise and the "
    "choice of reference images; "
    "“vs” is the paired difference on the same noise, and “beyond noise” means more than two of its "
    "standard errors. The floor scores as many other real images against the same reference. Precision and "
    "recall are in the table's own features, where papers use VGG-16."
)


def run_title(results: Results) -> str:
    protocol = results.protocol
    scale = f", a = {protocol.settings['scale']:g}" if results.command == "run" else ""
    return f"rfdistill {results.command}: {protocol.data.name}{scale}, seed {protocol.seeds['run']}"


def build_detail_tables(results: Results) -> list[Table]:
    """What only `improve` or `probe` has to show."""
    if results.improve:
        return [*_copying_table(results.improve), _cost_table(results.improve)]
    return [_probe_table(results.probe)] if results.probe else []


def write_run_page(
    folder: Path, results: Results, previews: Mapping[str, np.ndarray], real: Mapping[str, np.ndarray]
) -> None:
    """`previews` has samples by method, and `real` training images by class."""
    first, *others = build_score_tables(results)
    caption = "The samples of the first table. Above the real images, a column shares its noise."
    figures = [
        *(_mixing_figures(results.mixing) if results.mixing else []),
        *([_probe_figure(results.probe)] if results.probe else []),
        _calls_figure(results, results.improve)
        if results.improve and results.improve.judges
        else _cost_figure(results),
        *([_search_figure(results.improve)] if results.improve and results.improve.xi else []),
    ]
    strip = Strip(
        "Training images as they were read.", {name: encode_png(make_grid(images, 2)) for name, images in real.items()}
    )
    parts: list[Part] = [first, _LEGEND, Picture("samples", caption, render_sample_rows(previews)), strip, *figures]
    notes = [*results.warnings, *results.protocol.data.notes]
    tables = [*others, *build_detail_tables(results)]
    Page(
        run_title(results), describe_results(results), [*parts, *tables], results.protocol.to_json_dict(), notes
    ).write(folder)
    atomic.write_text(folder / "results.csv", to_csv([row.to_columns() for row in results.rows]))


def _column(rows: Sequence[object], key: str) -> list[float]:
    return [get_column(row, key) for row in rows]


def _mixing_figures(mixing: MixingDetails) -> list[Figure]:
    curve, by_time = mixing.curve, mixing.by_time
    label = f"ξ̂ = {format_number(mixing.xi, mixing.xi_stderr)}"
    over_xi = [
        Series("sd", _column(curve, "xi"), _column(curve, "risk"), kind="line", label="v + ξ(v_pd − v)"),
        Series("teacher", [0], [mixing.R], kind="mark"),
        Series("pd", [1], [mixing.R_pd], kind="mark"),
        Series("sd", [mixing.xi], [mixing.R_sd], kind="mark", label=label),
    ]
    t = _column(by_time, "t")
    risk = [Series(name, t, _column(by_time, key)) for name, key in (("teacher", "R"), ("pd", "R_pd"), ("sd", "R_sd"))]
    xi = [Series("sd_time", t, _column(by_time, "xi")), Series("sd", t, [mixing.xi] * len(t))]
    return [
        Figure("risk_over_xi", "Validation risk is a parabola in ξ.", [Panel("ξ", "validation risk", over_xi)]),
        Figure(
            "over_time",
            "Validation risk and the best ξ in each time bin, from noise (t = 0) to data (t = 1).",
            [Panel("t", "validation risk", risk), Panel("t", "ξ", xi)],
        ),
    ]


def _cost_figure(results: Results) -> Figure:
    panels = []
    for rows in group_rows(results.rows, *REFERENCE_COLUMNS).values():
        first, several = rows[0], len({row.sampling.sampler_label for row in rows}) > 1
        # With several samplers, a line for every method would hide them.
        shown = [row for row in rows if not several or row.method in ("teacher", results.exported)]
        points = [
            row.to_columns() | {"stderr": row.stderr, "line": row.method + f", {row.sampling.sampler_label}" * several}
            for row in shown
        ]
        for key, label in (("nfe", "steps (NFE)"), ("network_calls", "network calls an image")):
            series, floor = group_series(points, key, "fd", "line", "stderr"), {"floor": first.fd_floor}
            panels.append(Panel(label, first.fd_name, series, f"{first.samples:,} samples", "xy", floor))
    return Figure("fd_over_cost", "FD over steps, and over what an image really costs.", panels, columns=2)


def _calls_figure(results: Results, improve: ImproveDetails) -> Figure:
    panels = []
    for name in dict.fromkeys([results.headline.features, *(improve.judges or ())]):
        first = results.headline_rows(name)["teacher"]
        rows = filter_rows(results.rows, **{key: get_column(first, key) for key in (*REFERENCE_COLUMNS, "guidance")})
        rows = [
            row for row in rows if row.method != "teacher" or row.sampling.sampler_label == first.sampling.sampler_label
        ]
        # The first of each number of calls: a later one is from evaluate, with a sampler that it was not made for.
        points = [
            same[0]
            for same in group_rows(
                [*rows, *filter_rows(improve.curve or (), features=name)], "method", "network_calls"
            ).values()
        ]
        series = [
            replace(line, label=f"teacher, {first.sampling.sampler_label}" if line.name == "teacher" else None)
            for line in group_series(points, "network_calls", "fd", error="stderr")
        ]
        series = [replace(line, kind="mark") if len(line.x) == 1 else line for line in series]
        panels.append(Panel("network calls an image", first.fd_name, series, "", "xy", {"floor": first.fd_floor}))
    return Figure(
        "fd_over_cost", "FD over what an image costs. The best sampler is chosen anew for each number of calls.", panels
    )


def _copying_table(improve: ImproveDetails) -> list[Table]:
    cells = [
        [name, format_number(found.distance), f"{100 * found.share:.0f} ± {100 * found.share_stderr:.0f}%"]
        for name, found in (improve.copying or {}).items()
    ]
    header = ["method", "distance to the nearest training image", "unusually near one"]
    return (
        [Table("Copying, in pixels", header, [*cells, ["test images", "1", f"{HELD_OUT_COPY_SHARE:.0%}"]])]
        if cells
        else []
    )


def _search_figure(improve: ImproveDetails) -> Figure:
    lines = group_series([trial for trial in improve.trials if trial.xi is not None], "xi", "fd", "search")
    levels = {trial.search: trial.fd for trial in improve.trials if trial.xi is None}
    caption = "Every ξ that was tried, on validation images with common noise. Dashed lines are single networks."
    return Figure("search", caption, [Panel("ξ", f"validation FD ({improve.features})", lines, levels=levels)])


def _cost_table(improve: ImproveDetails) -> Table:
    cells = [[cost.stage, f"{cost.passes:,}", f"{cost.seconds:.0f}"] for cost in improve.costs]
    return Table("Cost, in forward passes of one image (a backward pass is two)", ["stage", "passes", "seconds"], cells)


def _probe_figure(probe: ProbeDetails) -> Figure:
    rows = probe.path
    risk = Panel("λ", "test risk", group_series(rows, "lam", "risk"), log="xy", levels={"teacher": probe.original_risk})
    xi = Panel("λ", "ξ", group_series([row for row in rows if row.method.startswith("sd")], "lam", "xi"), log="x")
    caption = "The last layer as a ridge model. sd takes ξ from validation data; teacher is the original layer."
    return Figure("probe_path", caption, [risk, xi])


def _probe_table(probe: ProbeDetails) -> Table:
    cells = []
    for (lam,), rows in group_rows(probe.path, "lam").items():
        by_method = {row.method: row for row in rows}
        risks = [f"{by_method[name].risk:.4f}" for name in ("ridge", "pd", "sd", "sd_gcv")]
        cells.append([f"{lam:g}", *risks, *(format_number(by_method[name].xi) for name in ("sd", "sd_gcv"))])
    header = ["λ", "ridge", "pd", "sd", "sd (GCV)", "ξ (validation)", "ξ (GCV)"]
    return Table(f"Test risk over λ; the original layer has {probe.original_risk:.4f}", header, cells)
