"""Prints results in the terminal."""

import logging
from collections.abc import Sequence
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table as RichTable

from rfdistill.report.improve_page import build_summary_table
from rfdistill.report.improve_verdict import write_headlines, write_notes
from rfdistill.report.run_page import build_detail_tables
from rfdistill.report.tables import Table, build_score_tables
from rfdistill.report.verdict import describe_results
from rfdistill.results.files import Results

log = logging.getLogger(__name__)


def print_results(results: Results, folder: Path) -> None:
    """Print a run's warnings, tables and summary, and the path of the report in `folder`.

    `improve` begins with its verdict, and leaves all tables but one to the report.
    """
    for warning in results.warnings:
        log.warning("%s", warning)
    if results.improve:
        print("\n".join(write_headlines(results)))
        print_tables([build_summary_table(results)], "\n".join(write_notes(results)), folder)
    else:
        print_tables([*build_score_tables(results), *build_detail_tables(results)], describe_results(results), folder)


def print_tables(tables: Sequence[Table], conclusion: str, folder: Path) -> None:
    """Print the tables, then the conclusion, then the path of the report in `folder`."""
    # Wide, because a narrow console would cut digits off to make the table fit.
    console = Console(width=200, markup=False, highlight=False, emoji=False)
    for table in tables:
        grid = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 0, 0, 1), show_edge=False)
        for index, name in enumerate(table.header):
            grid.add_column(name, justify="right" if index else "left", no_wrap=True)
        for cells in table.cells:
            grid.add_row(*cells)
        console.print(f"\n{table.title}", grid, sep="\n")
    console.print(f"\n{conclusion}\nReport: {folder / 'report.html'}", soft_wrap=True)
