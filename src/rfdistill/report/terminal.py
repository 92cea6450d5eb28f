"""Results in the terminal."""

import logging
from collections.abc import Sequence
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table as Grid

from rfdistill.report.run_page import detail_tables
from rfdistill.report.tables import Table, score_tables
from rfdistill.report.verdict import verdict
from rfdistill.results.files import Results

log = logging.getLogger(__name__)


def show(results: Results, folder: Path) -> None:
    for warning in results.warnings:
        log.warning("%s", warning)
    show_tables([*score_tables(results), *detail_tables(results)], verdict(results), folder)


def show_tables(tables: Sequence[Table], conclusion: str, folder: Path) -> None:
    # Wide, because a narrow console would cut digits off to make the table fit.
    console = Console(width=200, markup=False, highlight=False, emoji=False)
    for table in tables:
        grid = Grid(box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 0, 0, 1), show_edge=False)
        for index, name in enumerate(table.header):
            grid.add_column(name, justify="right" if index else "left", no_wrap=True)
        for cells in table.cells:
            grid.add_row(*cells)
        console.print(f"\n{table.title}", grid, sep="\n")
    console.print(f"\n{conclusion}\nReport: {folder / 'report.html'}", soft_wrap=True)
