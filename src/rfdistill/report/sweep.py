"""Writes one report for all the runs under a folder, with their scores averaged over seeds."""

from pathlib import Path

from rfdistill.errors import require
from rfdistill.report.charts import Figure, Panel, group_series
from rfdistill.report.page import Page
from rfdistill.report.pooling import RunGroup, find_differing_keys, find_runs, group_runs
from rfdistill.report.score_page import build_comparison_tables
from rfdistill.report.tables import (
    Table,
    compute_mean_and_std,
    format_number,
    format_over_seeds,
    format_setting_title,
    to_csv,
)
from rfdistill.report.terminal import print_tables
from rfdistill.results.files import RUN_MANIFEST, StudyRow
from rfdistill.results.methods import BEST_SAMPLER
from rfdistill.results.rows import SAMPLING_COLUMNS, SETTING_COLUMNS, Row, is_beyond_noise
from rfdistill.results.selection import filter_rows, group_rows
from rfdistill.storage import atomic

# The columns of table.csv that say what a line is about, and those that are averaged over seeds.
_LABEL_COLUMNS = (
    "protocol",
    "features",
    *SAMPLING_COLUMNS,
    "samples",
    "against",
    "reference",
    "scale",
    "method",
    "network_calls",
)
_SCORE_COLUMNS = ("xi", "risk", "fd", "kid", "precision", "recall", "accuracy")


def write_report(root: Path, out: Path) -> list[str]:
    """Compare the finished runs under `root`, print the tables, and return warnings for the user.

    Into `out` go report.html, figures/, the tables as table.csv, table.md and table.tex, and every row as rows.csv.
    """
    require(root.is_dir(), f"runs={root} is not a folder: give the folder that holds the runs.")
    require(
        not (out / RUN_MANIFEST).exists(),
        f"{out} is one run, with a report.html of its own: give the folder above it, or set out.",
    )
    runs, scored, warnings = find_runs(root)
    require(runs or scored, f"No finished run is under {root}: check runs. {' '.join(warnings)}".strip())
    groups = group_runs(runs, warnings)
    differing = find_differing_keys(groups)
    if differing:
        warnings.append(
            f"These runs follow {len(groups)} protocols, which are not pooled: {', '.join(differing)} differ."
        )

    tables, figures, summary = [], [], []
    for group in groups:
        values = ", ".join(f"{key}={group.protocol.get(key)}" for key in differing)
        prefix = f"{group.name} ({values}): " if differing else ""
        example = next(iter(group.runs.values()))
        exported, by_calls = example.exported, example.setting_columns != SETTING_COLUMNS
        all_rows = [row for results in group.runs.values() for row in results.rows]
        rows_by_setting = group_rows(group.rows, *example.setting_columns)
        for rows in sorted(rows_by_setting.values(), key=lambda rows: -rows[0]["nfe"]):
            rows = _keep_first_sampler(rows)
            title = prefix + format_setting_title(Row(**rows[0]), all_rows, by_calls)
            tables.append(_build_scale_table(title, rows, exported))
            figures.append(_build_scale_figure(f"over_scale_{len(tables)}", tables[-1].title, rows, exported))
            summary += _average_over_seeds(rows)
    parts = [part for pair in zip(tables, figures, strict=True) for part in pair]
    comparisons = build_comparison_tables(scored, runs)
    tables += comparisons
    listing = [[name, group.name] for group in groups for name in group.runs]
    conclusion = _describe_sweep(groups) if groups else f"{len(scored)} sets of samples are scored."
    page = Page(
        title=f"rfdistill report: {root.resolve().name}",
        verdict=conclusion,
        parts=[*parts, *comparisons, Table("Runs", ["folder", "protocol"], listing)],
        protocol={group.name: group.protocol for group in groups},
        warnings=warnings,
    )
    page.write(out)
    run_rows = [row for group in groups for row in group.rows]
    scored_rows = [{"run": name, **row.model_dump()} for name, results in scored.items() for row in results.rows]
    atomic.write_text(out / "table.csv", to_csv(summary))
    atomic.write_text(out / "rows.csv", to_csv(run_rows + scored_rows))
    atomic.write_text(out / "table.md", "\n".join(table.to_markdown() for table in tables))
    atomic.write_text(out / "table.tex", "\n".join(table.to_latex() for table in tables))
    print_tables(tables, conclusion, out)
    return warnings


def _keep_first_sampler(rows: list[StudyRow]) -> list[StudyRow]:
    """Return each run's first row of each method. `evaluate` may have added other samplers at the same calls."""
    return [group[0] for group in group_rows(rows, "run", "method").values()]


def _build_scale_table(title: str, rows: list[StudyRow], exported: str) -> Table:
    """Return the paper's table: for each scale of the teacher, ξ̂, and risk and FD before and after the correction.

    The controls' FDs follow. Cells are the mean ± standard deviation over seeds.
    """
    baseline = BEST_SAMPLER if filter_rows(rows, method=BEST_SAMPLER) else "teacher"
    methods = list(dict.fromkeys([baseline, exported]))
    controls = [name for name in ("finetune", "rescaled") if filter_rows(rows, method=name)]
    cells = []
    for (scale,), scale_rows in sorted(group_rows(rows, "scale").items()):
        corrected = filter_rows(scale_rows, method=exported)
        before_and_after = [filter_rows(scale_rows, method=method) for method in methods]
        risk = " → ".join(format_over_seeds(method_rows, "risk") for method_rows in before_and_after)
        fd = " → ".join(format_over_seeds(method_rows, "fd") for method_rows in before_and_after)
        control_fds = [format_over_seeds(filter_rows(scale_rows, method=name), "fd") for name in controls]
        cells.append([f"{scale:g}", str(len(corrected)), format_over_seeds(corrected, "xi"), risk, fd, *control_fds])
    fd_name, compared = Row(**rows[0]).fd_name, " → ".join(methods)
    header = ["scale a", "seeds", "ξ̂", f"risk: {compared}", f"{fd_name}: {compared}", *controls]
    return Table(f"{title}; floor {format_number(rows[0]['fd_floor'])}", header, cells)


def _build_scale_figure(name: str, title: str, rows: list[StudyRow], exported: str) -> Figure:
    """Return a figure of the exported method's ξ̂, and of every method's FD, over the scale of the teacher."""
    xi = group_series(filter_rows(rows, method=exported), "scale", "xi", error="xi_stderr")
    fd = group_series(rows, "scale", "fd", error="stderr")
    panels = [Panel("scale a", "ξ̂", xi)] if xi else []
    panels.append(Panel("scale a", Row(**rows[0]).fd_name, fd, log_axes="y", levels={"floor": rows[0]["fd_floor"]}))
    caption = f"{title}. Bars: the standard deviation over seeds, or one standard error for a single seed."
    return Figure(name, caption, panels)


def _average_over_seeds(rows: list[StudyRow]) -> list[StudyRow]:
    """Return one row for each scale, method and sampler, with each score's mean and standard deviation (`_sd`)."""
    summary = []
    for _, seed_rows in sorted(group_rows(rows, "scale", "method", *SAMPLING_COLUMNS).items()):
        line = {key: seed_rows[0][key] for key in _LABEL_COLUMNS} | {"seeds": len(seed_rows)}
        for key in _SCORE_COLUMNS:
            line[key], line[f"{key}_sd"] = compute_mean_and_std([row[key] for row in seed_rows])
        summary.append(line | {"fd_floor": seed_rows[0]["fd_floor"]})
    return summary


def _describe_sweep(groups: list[RunGroup]) -> str:
    """Return a sentence that counts the runs whose exported model is better than, worse than or like its teacher."""
    runs = [results for group in groups for results in group.runs.values()]
    rows = [results.headline_rows()[results.exported] for results in runs]
    changes = [
        (row.fd_change, row.change_stderr) if row.fd_vs_best is None else (row.fd_vs_best, row.fd_vs_best_stderr or 0.0)
        for row in rows
    ]
    significant = [change for change, stderr in changes if is_beyond_noise(change, stderr)]
    better = sum(change < 0 for change in significant)
    baseline = "its teacher"
    if any(row.fd_vs_best is not None for row in rows):
        baseline += " (for improve, under its best sampler)"
    return (
        f"Of {len(runs)} finished runs, the exported model beats {baseline} in FD beyond noise in {better}, "
        f"is worse in {len(significant) - better}, and is within noise in {len(runs) - len(significant)}."
    )
