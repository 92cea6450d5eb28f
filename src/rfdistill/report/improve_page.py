"""The tables and the figure that only a report of `improve` has."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from rfdistill.flow.samplers import SAMPLERS
from rfdistill.flow.sampling import Sampling
from rfdistill.report.charts import Figure, Panel, group_series
from rfdistill.report.tables import Table, format_number, format_sample_counts
from rfdistill.results.details import (
    HELD_OUT_COPY_SHARE,
    JUDGE_NOISE,
    CopyingScores,
    CurveRow,
    FdChange,
    ImproveDetails,
)
from rfdistill.results.files import Results
from rfdistill.results.rows import ENERGY, METRIC, REFERENCE_COLUMNS, Row
from rfdistill.results.selection import filter_rows, get_column, group_rows


def build_summary_table(results: Results) -> Table:
    """Return the one table of `improve`: each method's calls, every judge's FD, and any energy score and metric."""
    by_judge = [results.headline_rows(judge) for judge in _list_judges(results)]
    rows = by_judge[0]
    teacher = rows["teacher"]
    further = [name for name in (ENERGY, METRIC) if getattr(teacher, name) is not None]
    cells = [
        [
            method,
            str(row.sampling),
            str(row.network_calls),
            *(format_number(judged[method].fd, judged[method].stderr) for judged in by_judge),
            *(format_number(getattr(row, name), getattr(row, f"{name}_stderr")) for name in further),
        ]
        for method, row in rows.items()
    ]
    cells.append(
        ["floor", "–", "–", *(format_number(j["teacher"].fd_floor) for j in by_judge), *("–" for _ in further)]
    )
    header = ["method", "sampler", "calls", *(judged["teacher"].fd_name for judged in by_judge), *further]
    return Table(format_sample_counts(teacher), header, cells)


def build_improve_tables(improve: ImproveDetails) -> list[Table]:
    """Return the details of `improve`: the FDs with noise, any copying, and the cost."""
    tables = [_build_noise_table(improve.with_noise)] if improve.with_noise else []
    return [*tables, *([_build_copying_table(improve.copying)] if improve.copying else []), _build_cost_table(improve)]


def _list_judges(results: Results) -> list[str]:
    """Return the headline's features and the other judges."""
    return list(dict.fromkeys([results.headline.features, *((results.improve and results.improve.judges) or ())]))


def build_calls_figure(results: Results, improve: ImproveDetails) -> Figure:
    """Return the figure of quality over network calls, with a panel for each judge and for any further score."""
    panels = []
    for features in _list_judges(results):
        teacher = results.headline_rows(features)["teacher"]
        teacher_sampler = teacher.sampling.sampler_label
        setting = {key: get_column(teacher, key) for key in (*REFERENCE_COLUMNS, "guidance")}
        rows = [
            row
            for row in filter_rows(results.rows, **setting)
            if row.method != "teacher" or row.sampling.sampler_label == teacher_sampler
        ]
        curve_rows = filter_rows(improve.curve or (), features=features)
        points = _select_curve_points(rows, curve_rows)
        series = group_series(points, "network_calls", "fd", error="stderr")
        series = [replace(line, kind="mark") if len(line.x) == 1 else line for line in series]
        levels = {"floor": teacher.fd_floor}
        panels.append(Panel("network calls a sample", teacher.fd_name, series, log_axes="xy", levels=levels))
    headline = list(results.headline_rows().values())
    for name in (name for name in (ENERGY, METRIC) if getattr(headline[0], name) is not None):
        marks = [
            replace(line, kind="mark") for line in group_series(headline, "network_calls", name, error=f"{name}_stderr")
        ]
        panels.insert(0 if name == METRIC else len(panels), Panel("network calls a sample", name, marks, log_axes="x"))
    caption = "Quality over what a sample costs. The best sampler is chosen anew for each number of calls."
    return Figure("fd_over_cost", caption, panels, columns=4)


def _select_curve_points(rows: Sequence[Row], curve_rows: Sequence[CurveRow]) -> list[Row | CurveRow]:
    """Return each method's first row for each budget of calls, and of those its first for each count of calls made.

    A later one is from `evaluate`, with a sampler that the model was not made for.
    """
    by_budget: dict[tuple[str, int], Row | CurveRow] = {}
    for row in rows:
        by_budget.setdefault((row.method, row.call_budget), row)
    for point in curve_rows:
        budget = Sampling(
            point.nfe, point.sampler if point.sampler in SAMPLERS else "euler", guidance=point.guidance
        ).calls
        by_budget.setdefault((point.method, budget), point)
    return [group[0] for group in group_rows(by_budget.values(), "method", "network_calls").values()]


def _build_noise_table(changes: Mapping[str, FdChange]) -> Table:
    """Return a table of each judge's test FD when noise is added to all images."""
    cells = [
        [judge, format_number(fd.before), format_number(fd.after), format_number(fd.after - fd.before, fd.stderr)]
        for judge, fd in changes.items()
    ]
    title = f"FD with noise of deviation {JUDGE_NOISE:g} on samples and real images, for pixels in [−1, 1]"
    return Table(title, ["judge", "best_sampler", "improved", "change"], cells)


def _build_copying_table(copying: Mapping[str, CopyingScores]) -> Table:
    """Return a table of how near each method's samples lie to training examples, with test examples for comparison."""
    cells = [
        [method, format_number(scores.distance), f"{100 * scores.share:.0f} ± {100 * scores.share_stderr:.0f}%"]
        for method, scores in copying.items()
    ]
    cells.append(["test examples", "1", f"{HELD_OUT_COPY_SHARE:.0%}"])
    header = ["method", "distance to the nearest training example", "unusually near one"]
    return Table("Copying", header, cells)


def _build_cost_table(improve: ImproveDetails) -> Table:
    """Return a table of the forward passes and seconds that each stage of `improve` took."""
    cells = [[cost.stage, f"{cost.passes:,}", f"{cost.seconds:.0f}"] for cost in improve.costs]
    return Table(
        "Cost, in forward passes of one sample (a backward pass is two)", ["stage", "passes", "seconds"], cells
    )
