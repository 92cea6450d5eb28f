"""Builds tables of scores, and writes tables as CSV, Markdown and LaTeX with their text escaped."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, stdev
from typing import Any

from rfdistill.results.files import Results, StudyRow
from rfdistill.results.methods import ORIGINAL
from rfdistill.results.rows import REFERENCE_COLUMNS, SETTING_COLUMNS, Row, Scores
from rfdistill.results.selection import filter_rows, get_column, group_rows

SCORE_LEGEND = (
    "± is one standard error, over the sampling noise and the choice of real examples. "
    "“vs” is the paired difference in FD from that method, on the same noise."
)

_LATEX_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
    **{"ξ̂": r"$\hat\xi$", "ξ": r"$\xi$", "±": r"$\pm$", "→": r"$\to$", "–": "--"},
}


@dataclass(frozen=True)
class Table:
    """A titled table of formatted text. `cells` holds one list for each row below the `header`."""

    title: str
    header: list[str]
    cells: list[list[str]]

    def to_markdown(self) -> str:
        def format_row(cells: Sequence[str]) -> str:
            return "| " + " | ".join(map(escape_markdown, cells)) + " |"

        lines = [format_row(self.header), "|---" + "|--:" * (len(self.header) - 1) + "|", *map(format_row, self.cells)]
        return "\n".join([escape_markdown(self.title), "", *lines, ""])

    def to_latex(self) -> str:
        """Return the table as a LaTeX `table` environment, which needs the package booktabs."""

        def escape_latex(value: str) -> str:
            return re.sub("|".join(map(re.escape, _LATEX_ESCAPES)), lambda match: _LATEX_ESCAPES[match[0]], value)

        header, *body = (" & ".join(map(escape_latex, cells)) + r" \\" for cells in (self.header, *self.cells))
        opening = [r"\begin{table}", r"\centering", rf"\caption{{{escape_latex(self.title)}}}"]
        columns = rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}"
        closing = [r"\bottomrule", r"\end{tabular}", r"\end{table}", ""]
        return "\n".join([*opening, columns, r"\toprule", header, r"\midrule", *body, *closing])


def escape_markdown(text: str) -> str:
    """Return `text` on one line, with the characters escaped that Markdown would read as markup."""
    return re.sub(r"([\\|*`<>\[\]])", r"\\\1", " ".join(text.split()))


def to_csv(rows: Sequence[StudyRow]) -> str:
    """Return the rows as CSV text, with a column for every key that any of them has."""

    def escape_formula(value: Any) -> Any:
        """Put an apostrophe before text that a spreadsheet would run as a formula."""
        return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value

    output = io.StringIO()
    columns = list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.DictWriter(output, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: escape_formula(value) for key, value in row.items()} for row in rows)
    return output.getvalue()


def format_number(value: float | None, spread: float | None = None) -> str:
    """Return a number with about three significant digits, and "± spread" to the same place. None gives a dash."""
    if value is None:
        return "–"
    size = abs(value)
    if 0 < size < 1e-3 or size >= 1e6:
        return f"{value:.2e}" + (f" ± {spread:.1e}" if spread else "")
    if size >= 100 or size == 0:
        places = 0
    elif size >= 10:
        places = 1
    elif size >= 1:
        places = 2
    elif size >= 0.01:
        places = 3
    else:
        places = 4
    if spread and spread < 10**-places / 2:
        places += 1
    return f"{value:.{places}f}" + (f" ± {spread:.{places}f}" if spread else "")


def compute_mean_and_std(values: Sequence[float | None]) -> tuple[float | None, float | None]:
    """Return the mean and standard deviation of the values that are not None. Each is None if there are too few."""
    known = [value for value in values if value is not None]
    return fmean(known) if known else None, stdev(known) if len(known) > 1 else None


def format_over_seeds(rows: Sequence[StudyRow], key: str) -> str:
    """Return "mean ± standard deviation" of the column `key`, for rows that differ only in their seed."""
    return format_number(*compute_mean_and_std([row.get(key) for row in rows]))


def format_setting_title(row: Row, all_rows: Sequence[Row], by_calls: bool = False) -> str:
    """Return a table title that says how a row was scored: its features, sampler and numbers of images.

    With `by_calls`, it gives the budget of network calls in place of the sampler. It names the feature extractor's
    weights only if one of `all_rows` used other weights.
    """
    sampling = _format_call_budget(row, all_rows) if by_calls else row.sampling
    digests = {other.features_digest for other in filter_rows(all_rows, features=row.features)}
    weights = f" (weights {row.features_digest[:8]})" if len(digests) > 1 else ""
    return f"{row.features} features{weights}, {sampling}, {format_sample_counts(row)}"


def _format_call_budget(row: Row, all_rows: Sequence[Row]) -> str:
    """Return "8 network calls", or "at most 8 network calls" if a row that is compared with `row` made fewer."""
    compared = filter_rows(all_rows, call_budget=row.call_budget, guidance=row.guidance)
    has_fewer = any(other.network_calls < row.call_budget for other in compared)
    return f"{'at most ' if has_fewer else ''}{row.call_budget} network calls"


def format_sample_counts(row: Scores) -> str:
    """Return a phrase such as "1,000 samples against 2,000 test examples"."""
    return (
        f"{row.samples:,} samples against {row.reference:,} {'test' if row.against == 'test' else 'training'} examples"
    )


def build_score_tables(results: Results) -> list[Table]:
    """Return a table of the methods' scores for each setting that a run was scored in, its main setting first."""
    headline_row = results.headline_rows()["teacher"]
    owners = [row for row in results.rows if row.method == ORIGINAL]
    groups = group_rows([row for row in results.rows if row not in owners], *results.setting_columns).values()
    return [
        _build_score_table(
            rows + filter_rows(owners, **{key: get_column(rows[0], key) for key in REFERENCE_COLUMNS}), results
        )
        for rows in sorted(groups, key=lambda rows: headline_row not in rows)
    ]


def _build_score_table(rows: list[Row], results: Results) -> Table:
    """Return the table of rows that were scored in one setting: a line for each method, and one for the floor."""
    first = rows[0]
    (floor,) = filter_rows(results.floors, **{key: get_column(first, key) for key in REFERENCE_COLUMNS})
    other_scores = {"kid": "KID", "precision": "precision", "recall": "recall"}
    if first.accuracy is not None:
        other_scores["accuracy"] = "accuracy"
    if first.metric is not None:
        other_scores["metric"] = "metric"
    by_calls = results.setting_columns != SETTING_COLUMNS  # `improve` compares samplers at equal network calls

    def format_row(row: Row) -> list[str]:
        change, stderr = (row.fd_vs_best, row.fd_vs_best_stderr) if by_calls else (row.fd_change, row.change_stderr)
        return [
            row.method,
            str(row.sampling) if by_calls else format_number(row.xi),
            str(row.network_calls),
            format_number(row.risk),
            format_number(row.fd, row.stderr),
            format_number(change, stderr) if change else "–",
            *(format_number(get_column(row, key)) for key in other_scores),
        ]

    second_column, baseline = ("sampler", "best_sampler") if by_calls else ("ξ", "teacher")
    header = ["method", second_column, "calls", "risk", first.fd_name, f"vs {baseline}", *other_scores.values()]
    floor_cells = ["floor", "–", "–", "–", format_number(floor.fd), "–"]
    floor_cells += [format_number(getattr(floor, key, None)) for key in other_scores]
    return Table(format_setting_title(first, results.rows, by_calls), header, [*map(format_row, rows), floor_cells])
