"""Reports on `rfdistill score`, which scores images that were generated elsewhere: alone, or beside model runs."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from rfdistill.report.page import Page, RenderedFigure
from rfdistill.report.pictures import render_sample_rows
from rfdistill.report.tables import Table, format_number, format_sample_counts, to_csv
from rfdistill.report.terminal import print_tables
from rfdistill.results.files import Results, SampleResults
from rfdistill.results.rows import REFERENCE_COLUMNS, STATISTICS, Row, SampleRow
from rfdistill.results.selection import filter_rows, get_column
from rfdistill.storage import atomic

log = logging.getLogger(__name__)


def _describe_samples(results: SampleResults) -> str:
    """Return a sentence with the samples' FD and its floor, in the first feature extractor."""
    row = results.rows[0]
    fd = format_number(row.fd, row.stderr)
    if row.against == STATISTICS:
        return f"The samples have {row.fd_name} {fd} against the statistics in {results.protocol.data.name}."
    return f"The samples have {row.fd_name} {fd} (floor {format_number(row.fd_floor)})."


def _build_table(rows: Mapping[str, Row | SampleRow], data_name: str) -> Table:
    """Return a table of network calls, FD, KID, precision and recall for named rows that were scored alike."""
    first = next(iter(rows.values()))
    cells = [
        [
            name,
            str(row.network_calls or "–"),
            format_number(row.fd, row.stderr),
            format_number(row.kid),
            format_number(row.precision),
            format_number(row.recall),
        ]
        for name, row in rows.items()
    ]
    if first.against == STATISTICS:
        title = f"{first.features} features, {first.samples:,} samples against the statistics in {data_name}"
    else:
        title = f"{first.features} features, {format_sample_counts(first)}; floor {format_number(first.fd_floor)}"
    return Table(title, ["method", "calls", first.fd_name, "KID", "precision", "recall"], cells)


def _build_tables(results: SampleResults) -> list[Table]:
    """Return a table of the samples' scores for each feature extractor."""
    return [_build_table({row.method: row}, results.protocol.data.name) for row in results.rows]


def write_score_page(folder: Path, results: SampleResults, previews: Mapping[str, np.ndarray]) -> None:
    """Write the report.html, figures/ and results.csv of `rfdistill score`. `previews` holds images by label."""
    caption = "The first samples as they were read, and real images." if "real" in previews else "The first samples."
    page = Page(
        title=f"rfdistill score: {results.protocol.samples['name']}",
        verdict=_describe_samples(results),
        parts=[*_build_tables(results), RenderedFigure("samples", caption, render_sample_rows(previews))],
        protocol=results.protocol.to_json_dict(),
        warnings=results.warnings,
    )
    page.write(folder)
    atomic.write_text(folder / "results.csv", to_csv([row.model_dump() for row in results.rows]))


def print_scores(results: SampleResults, folder: Path) -> None:
    """Print the warnings, tables and summary of `rfdistill score`, and the path of the report in `folder`."""
    for warning in results.warnings:
        log.warning("%s", warning)
    print_tables(_build_tables(results), _describe_samples(results), folder)


def build_comparison_tables(scored: Mapping[str, SampleResults], runs: Mapping[str, Results]) -> Sequence[Table]:
    """Return tables that put the results of `rfdistill score` beside those rows of `runs` that were scored alike.

    There is one table for each combination of reference images, feature extractor and number of samples in `scored`.
    """
    tables: dict[object, dict[str, Row | SampleRow]] = {}
    data_names: dict[object, str] = {}
    for name, results in scored.items():
        for row in results.rows:
            setting = {key: get_column(row, key) for key in REFERENCE_COLUMNS}
            table_key = (results.protocol.reference.digest, *setting.values())
            data_names.setdefault(table_key, results.protocol.data.name)
            table = tables.setdefault(table_key, {})
            table[name] = row
            for run_name, run in runs.items():
                if run.protocol.data.digest == results.protocol.data.digest:
                    for run_row in filter_rows(run.rows, **setting):
                        table[f"{run_name}: {run_row.method}, {run_row.sampling}"] = run_row
    return [_build_table(rows, data_names[key]) for key, rows in tables.items()]
