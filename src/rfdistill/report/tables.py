"""Tables, as CSV, Markdown and LaTeX. In each, text stays text."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, stdev
from typing import Any

from rfdistill.results.files import Results, StudyRow
from rfdistill.results.rows import REFERENCE_COLUMNS, SETTING_COLUMNS, Row, Scores
from rfdistill.results.selection import filter_rows, get_column, group_rows

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
    **{"ξ̂": r"$\hat\xi$", "ξ": r"$\xi$", "±": r"$\pm$", "→": r"$\to$", "–": "--"},
}


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    cells: list[list[str]]

    def to_markdown(self) -> str:
        def line(cells: Sequence[str]) -> str:
            return "| " + " | ".join(map(escape_markdown, cells)) + " |"

        lines = [line(self.header), "|---" + "|--:" * (len(self.header) - 1) + "|", *map(line, self.cells)]
        return "\n".join([escape_markdown(self.title), "", *lines, ""])

    def to_latex(self) -> str:
        def text(value: str) -> str:
            return re.sub("|".join(map(re.escape, _LATEX)), lambda match: _LATEX[match[0]], value)

        header, *body = (" & ".join(map(text, cells)) + r" \\" for cells in (self.header, *self.cells))
        opening = [r"\begin{table}", r"\centering", rf"\caption{{{text(self.title)}}}"]
        columns = rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}"
        closing = [r"\bottomrule", r"\end{tabular}", r"\end{table}", ""]
        return "\n".join([*opening, columns, r"\toprule", header, r"\midrule", *body, *closing])


def escape_markdown(text: str) -> str:
    return re.sub(r"([\\|*`<>\[\]])", r"\\\1", " ".join(text.split()))


def to_csv(rows: Sequence[StudyRow]) -> str:
    def cell(value: Any) -> Any:
        # A spreadsheet would run such text as a formula.
        return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value

    output = io.StringIO()
    writer = csv.DictWriter(output, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: cell(value) for key, value in row.items()} for row in rows)
    return output.getvalue()


def format_number(value: float | None, spread: float | None = None) -> str:
    """About three significant digits, with `spread` to the same place."""
    if value is None:
        return "–"
    size = abs(value)
    if 0 < size < 1e-3 or size >= 1e6:
        return f"{value:.2e}" + (f" ± {spread:.1e}" if spread else "")
    places = 0 if size >= 100 or size == 0 else 1 if size >= 10 else 2 if size >= 1 else 3 if size >= 0.01 else 4
    if spread and spread < 10**-places / 2:
        places += 1
    return f"{value:.{places}f}" + (f" ± {spread:.{places}f}" if spread else "")


def mean_and_spread(values: Sequence[float | None]) -> tuple[float | None, float | None]:
    """Over seeds: the mean, and the standard deviation if there are several."""
    known = [value for value in values if value is not None]
    return fmean(known) if known else None, stdev(known) if len(known) > 1 else None


def format_over_seeds(rows: Sequence[StudyRow], key: str) -> str:
    return format_number(*mean_and_spread([row.get(key) for row in rows]))


def setting_title(row: Row, beside: Sequence[Row], by_calls: bool = False) -> str:
    """It names the extractor's weights only if a row that is shown `beside` this one has others."""
    way = f"{row.network_calls} network calls" if by_calls else row.sampling
    digests = {other.features_digest for other in filter_rows(beside, features=row.features)}
    weights = f" (weights {row.features_digest[:8]})" if len(digests) > 1 else ""
    return f"{row.features} features{weights}, {way}, {reference_title(row)}"


def reference_title(row: Scores) -> str:
    return f"{row.samples:,} samples against {row.reference:,} {'test' if row.against == 'test' else 'training'} images"


def build_score_tables(results: Results) -> list[Table]:
    """One for each setting, the headline's first."""
    first = results.headline_rows()["teacher"]
    groups = sorted(group_rows(results.rows, *results.setting_columns).values(), key=lambda rows: first not in rows)
    return [_score_table(rows, results) for rows in groups]


def _score_table(rows: list[Row], results: Results) -> Table:
    first = rows[0]
    (floor,) = filter_rows(results.floors, **{key: get_column(first, key) for key in REFERENCE_COLUMNS})
    plain = ["kid", "precision", "recall", *(["accuracy"] if first.accuracy is not None else [])]
    by_calls = results.setting_columns != SETTING_COLUMNS

    def line(row: Row) -> list[str]:
        change = (row.fd_vs_best, row.fd_vs_best_stderr) if by_calls else (row.fd_change, row.change_stderr)
        costs = [
            str(row.sampling) if by_calls else format_number(row.xi),
            str(row.network_calls),
            format_number(row.risk),
        ]
        scores = [format_number(row.fd, row.stderr), format_number(*change) if change[0] else "–"]
        return [row.method, *costs, *scores, *(format_number(get_column(row, key)) for key in plain)]

    way, against = ("sampler", "best_sampler") if by_calls else ("ξ", "teacher")
    header = ["method", way, "calls", "risk", first.fd_name, f"vs {against}", "KID", *plain[1:]]
    cells = [
        *map(line, rows),
        ["floor", *"–––", format_number(floor.fd), "–", *(format_number(getattr(floor, k, None)) for k in plain)],
    ]
    return Table(setting_title(first, results.rows, by_calls), header, cells)
