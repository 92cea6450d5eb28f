"""Writes the HTML report, figures and CSV of one run."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from rfdistill.report.charts import Figure, Panel, Series, group_series
from rfdistill.report.improve_page import build_calls_figure, build_improve_tables, build_summary_table
from rfdistill.report.improve_verdict import write_headlines, write_notes
from rfdistill.report.page import Page, PagePart, RenderedFigure, ThumbnailStrip
from rfdistill.report.pictures import encode_png, make_grid
from rfdistill.report.samples import render_samples
from rfdistill.report.tables import SCORE_LEGEND, Table, build_score_tables, format_number, to_csv
from rfdistill.report.verdict import describe_results
from rfdistill.results.details import MixingDetails, ProbeDetails
from rfdistill.results.files import Results
from rfdistill.results.methods import ORIGINAL
from rfdistill.results.rows import REFERENCE_COLUMNS, Row
from rfdistill.results.selection import get_column, group_rows
from rfdistill.storage import atomic


def format_run_title(results: Results) -> str:
    """Return a heading that names a run's command, data set and seed, and for `run` the teacher's scale."""
    protocol = results.protocol
    scale = f", a = {protocol.settings['scale']:g}" if results.command == "run" else ""
    return f"rfdistill {results.command}: {protocol.data.name}{scale}, seed {protocol.seeds['run']}"


def build_detail_tables(results: Results) -> list[Table]:
    """Return the tables that only some commands have: copying and cost for `improve`, risk over λ for `probe`."""
    rows = results.headline_rows()
    tables = [_build_conditions_table(rows)] if rows["teacher"].fit is not None else []
    if results.improve:
        tables += build_improve_tables(results.improve)
    elif results.probe:
        tables.append(_build_probe_table(results.probe))
    return tables


def write_run_page(
    folder: Path,
    results: Results,
    previews: Mapping[str, np.ndarray],
    real: Mapping[str, np.ndarray],
    conditions: Mapping[str, np.ndarray] = {},
    prompts: Sequence[str] = (),
) -> None:
    """Write a run's report.html, figures/ and results.csv into `folder`.

    `previews` holds samples by method, and `real` training images by class, all as uint8 `[N, C, H, W]`. Samples that
    are no images are floats. `conditions` has those that the samples were given, by name, or `prompts` their texts.
    """
    headline_table, *other_tables = build_score_tables(results)
    caption = "Samples of each method. Above the real examples, a column shares its noise."
    if conditions:
        caption += " It shares its conditions too, which are those of the real example."
    thumbnails = {name: encode_png(make_grid(images, columns=2)) for name, images in real.items()}
    samples = RenderedFigure("samples", caption, render_samples(previews, conditions))
    strips = [ThumbnailStrip("Training images as they were read.", thumbnails)] if thumbnails else []
    figures, verdict = _build_figures(results), describe_results(results)
    parts: list[PagePart] = [headline_table, SCORE_LEGEND, samples, *strips, *figures]
    if results.improve:
        verdict, summary = "\n".join(write_headlines(results)), build_summary_table(results)
        parts = [samples, *figures, summary, *write_notes(results), *strips, headline_table, SCORE_LEGEND]
    if prompts:
        shown = [name for name in (ORIGINAL, results.exported) if name in previews]
        pairs = (
            encode_png(make_grid(np.stack(images), columns=2))
            for images in zip(*(previews[name] for name in shown), strict=True)
        )
        caption = f"Prompts that were held out, each with the picture of {' and then of '.join(shown)}."
        parts.insert(0, ThumbnailStrip(caption, dict(zip(prompts, pairs, strict=True))))
    page = Page(
        title=format_run_title(results),
        verdict=verdict,
        parts=[*parts, *other_tables, *build_detail_tables(results)],
        protocol=results.protocol.to_json_dict(),
        warnings=[*results.warnings, *results.protocol.data.notes],
    )
    page.write(folder)
    atomic.write_text(folder / "results.csv", to_csv([row.to_columns() for row in results.rows]))


def _build_figures(results: Results) -> list[Figure]:
    """Return every chart that a run's results allow, in the order of the page."""
    figures = []
    if results.mixing:
        figures += _build_mixing_figures(results.mixing)
    if results.probe:
        figures.append(_build_probe_figure(results.probe))
    figures.append(
        build_calls_figure(results, results.improve) if results.improve else _build_fd_over_cost_figure(results)
    )
    return figures


def _column(rows: Sequence[object], key: str) -> list[float]:
    """Return the value of `key` in each row."""
    return [get_column(row, key) for row in rows]


def _build_mixing_figures(mixing: MixingDetails) -> list[Figure]:
    """Return two figures: validation risk over the mixing weight ξ, and risk and the best ξ over time."""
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


def _build_fd_over_cost_figure(results: Results) -> Figure:
    """Return a figure of each method's FD over sampler steps and over network calls, for each way of scoring."""
    panels = []
    for rows in group_rows(results.rows, *REFERENCE_COLUMNS).values():
        first = rows[0]
        has_several_samplers = len({row.sampling.sampler_label for row in rows}) > 1
        points = []
        for row in rows:
            # With several samplers, a line for every method would hide them.
            if has_several_samplers and row.method not in ("teacher", results.exported):
                continue
            line = f"{row.method}, {row.sampling.sampler_label}" if has_several_samplers else row.method
            points.append(row.to_columns() | {"stderr": row.stderr, "line": line})
        title, levels = f"{first.samples:,} samples", {"floor": first.fd_floor}
        for key, label in (("nfe", "steps (NFE)"), ("network_calls", "network calls a sample")):
            series = group_series(points, key, "fd", by="line", error="stderr")
            panels.append(Panel(label, first.fd_name, series, title=title, log_axes="xy", levels=levels))
    return Figure("fd_over_cost", "FD over steps, and over what a sample really costs.", panels, columns=2)


def _build_conditions_table(rows: Mapping[str, Row]) -> Table:
    """Return a table of how each method follows the conditions of test examples."""
    cells = [
        [
            method,
            format_number(row.energy, row.energy_stderr),
            format_number(row.fit, row.fit_stderr),
            format_number(row.variety, row.variety_stderr),
        ]
        for method, row in rows.items()
    ]
    return Table("With the conditions of test examples", ["method", "energy", "condition fit", "variety"], cells)


def _build_probe_figure(probe: ProbeDetails) -> Figure:
    """Return a figure of the refitted last layer's test risk and mixing weight ξ over the ridge penalty λ."""
    risks = group_series(probe.path, "lam", "risk")
    mixtures = [row for row in probe.path if row.method.startswith("sd")]
    risk = Panel("λ", "test risk", risks, log_axes="xy", levels={"teacher": probe.original_risk})
    xi = Panel("λ", "ξ", group_series(mixtures, "lam", "xi"), log_axes="x")
    caption = "The last layer as a ridge model. sd takes ξ from validation data; teacher is the original layer."
    return Figure("probe_path", caption, [risk, xi])


def _build_probe_table(probe: ProbeDetails) -> Table:
    """Return a table of the refitted last layer's test risks and mixing weights ξ at each ridge penalty λ."""
    cells = []
    for (lam,), rows in group_rows(probe.path, "lam").items():
        by_method = {row.method: row for row in rows}
        risks = [f"{by_method[name].risk:.4f}" for name in ("ridge", "pd", "sd", "sd_gcv")]
        xis = [format_number(by_method[name].xi) for name in ("sd", "sd_gcv")]
        cells.append([f"{lam:g}", *risks, *xis])
    header = ["λ", "ridge", "pd", "sd", "sd (GCV)", "ξ (validation)", "ξ (GCV)"]
    return Table(f"Test risk over λ; the original layer has {probe.original_risk:.4f}", header, cells)
