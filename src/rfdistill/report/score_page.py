"""The page and tables of `score`, alone and beside our own runs."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from rfdistill.report.page import Page, Picture
from rfdistill.report.pictures import render_sample_rows
from rfdistill.report.tables import Table, format_number, reference_title, to_csv
from rfdistill.report.terminal import print_tables
from rfdistill.results.files import Results, SampleResults
from rfdistill.results.rows import REFERENCE_COLUMNS, Row, SampleRow
from rfdistill.results.selection import filter_rows, get_column
from rfdistill.storage import atomic

log = logging.getLogger(__name__)


def _verdict(results: SampleResults) -> str:
    row = results.rows[0]
    return f"The samples have {row.fd_name} {format_number(row.fd, row.fd_total_stderr)} (floor {format_number(row.fd_floor)})."


def _table(rows: Mapping[str, Row | SampleRow]) -> Table:
    first = next(iter(rows.values()))
    cells = [
        [
            name,
            str(row.network_calls or "–"),
            format_number(row.fd, row.stderr),
            *map(format_number, (row.kid, row.precision, row.recall)),
        ]
        for name, row in rows.items()
    ]
    header = ["method", "calls", first.fd_name, "KID", "precision", "recall"]
    return Table(
        f"{first.features} features, {reference_title(first)}; floor {format_number(first.fd_floor)}", header, cells
    )


def write_score_page(folder: Path, results: SampleResults, previews: Mapping[str, np.ndarray]) -> None:
    parts = [*(_table({row.method: row}) for row in results.rows)]
    picture = Picture("samples", "The first samples as they were read, and real images.", render_sample_rows(previews))
    title = f"rfdistill score: {results.protocol.samples['name']}"
    Page(title, _verdict(results), [*parts, picture], results.protocol.to_json_dict(), results.warnings).write(folder)
    atomic.write_text(folder / "results.csv", to_csv([row.model_dump() for row in results.rows]))


def print_scores(results: SampleResults, folder: Path) -> None:
    for warning in results.warnings:
        log.warning("%s", warning)
    print_tables([_table({row.method: row}) for row in results.rows], _verdict(results), folder)


def build_comparison_tables(scored: Mapping[str, SampleResults], runs: Mapping[str, Results]) -> Sequence[Table]:
    """A table for each yardstick that some samples were scored by, with every row of `runs` that shares it."""
    tables: dict[object, dict[str, Row | SampleRow]] = {}
    for name, results in scored.items():
        for row in results.rows:
            yardstick, reference = (
                {key: get_column(row, key) for key in REFERENCE_COLUMNS},
                results.protocol.reference.digest,
            )
            table = tables.setdefault((reference, *yardstick.values()), {})
            table[name] = row
            for other, run in runs.items():
                if run.protocol.data.digest == results.protocol.data.digest:
                    table |= {
                        f"{other}: {own.method}, {own.sampling}": own for own in filter_rows(run.rows, **yardstick)
                    }
    return [_table(rows) for rows in tables.values()]
