"""One table and page for all the runs under a folder."""

from pathlib import Path

from rfdistill.errors import require
from rfdistill.report.charts import Figure, Panel, group_series
from rfdistill.report.page import Page
from rfdistill.report.pooling import RunGroup, find_differing_keys, find_runs, group_runs
from rfdistill.report.score_page import build_comparison_tables
from rfdistill.report.tables import Table, format_number, format_over_seeds, mean_and_spread, setting_title, to_csv
from rfdistill.report.terminal import print_tables
from rfdistill.results.files import RUN_MANIFEST, StudyRow
from rfdistill.results.methods import BEST_SAMPLER
from rfdistill.results.rows import SAMPLING_COLUMNS, SETTING_COLUMNS, Row, is_beyond_noise
from rfdistill.results.selection import filter_rows, group_rows
from rfdistill.storage import atomic


def write_report(root: Path, out: Path) -> list[str]:
    """Returns what the reader should be warned of."""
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
        label = f"{group.name} ({', '.join(f'{k}={group.protocol.get(k)}' for k in differing)}): " * bool(differing)
        example = next(iter(group.runs.values()))
        exported, by_calls = example.exported, example.setting_columns != SETTING_COLUMNS
        beside = [row for results in group.runs.values() for row in results.rows]
        for rows in sorted(group_rows(group.rows, *example.setting_columns).values(), key=lambda rows: -rows[0]["nfe"]):
            rows = _one_sampler_each(rows)
            tables.append(_table(label + setting_title(Row(**rows[0]), beside, by_calls), rows, exported))
            figures.append(_figure(f"over_scale_{len(tables)}", tables[-1].title, rows, exported))
            summary += _summary(rows)
    parts = [part for pair in zip(tables, figures, strict=True) for part in pair]
    compared = build_comparison_tables(scored, runs)
    tables += compared
    listing = [[name, group.name] for group in groups for name in group.runs]
    protocol = {group.name: group.protocol for group in groups}
    theirs = [{"run": name, **row.model_dump()} for name, results in scored.items() for row in results.rows]
    conclusion = _conclusion(groups) if groups else f"{len(scored)} sets of samples are scored."
    page_parts = [*parts, *compared, Table("Runs", ["folder", "protocol"], listing)]
    Page(f"rfdistill report: {root.resolve().name}", conclusion, page_parts, protocol, warnings).write(out)
    atomic.write_text(out / "table.csv", to_csv(summary))
    atomic.write_text(out / "rows.csv", to_csv([*(row for group in groups for row in group.rows), *theirs]))
    atomic.write_text(out / "table.md", "\n".join(table.to_markdown() for table in tables))
    atomic.write_text(out / "table.tex", "\n".join(table.to_latex() for table in tables))
    print_tables(tables, conclusion, out)
    return warnings


def _one_sampler_each(rows: list[StudyRow]) -> list[StudyRow]:
    """A run's first row of each method. In a table by calls, evaluate may have added others with other samplers."""
    return [same[0] for same in group_rows(rows, "run", "method").values()]


def _table(title: str, rows: list[StudyRow], exported: str) -> Table:
    """The paper's table over scales, with the controls. Cells are mean ± standard deviation over seeds."""
    methods = list(dict.fromkeys([BEST_SAMPLER if filter_rows(rows, method=BEST_SAMPLER) else "teacher", exported]))
    controls = [name for name in ("finetune", "rescaled") if filter_rows(rows, method=name)]
    cells = []
    for (scale,), here in sorted(group_rows(rows, "scale").items()):
        corrected = filter_rows(here, method=exported)
        risk, fd = (
            " → ".join(format_over_seeds(filter_rows(here, method=m), key) for m in methods) for key in ("risk", "fd")
        )
        others = [format_over_seeds(filter_rows(here, method=name), "fd") for name in controls]
        cells.append([f"{scale:g}", str(len(corrected)), format_over_seeds(corrected, "xi"), risk, fd, *others])
    name, arrow = Row(**rows[0]).fd_name, " → ".join(methods)
    header = ["scale a", "seeds", "ξ̂", f"risk: {arrow}", f"{name}: {arrow}", *controls]
    return Table(f"{title}; floor {format_number(rows[0]['fd_floor'])}", header, cells)


def _figure(name: str, title: str, rows: list[StudyRow], exported: str) -> Figure:
    xi = group_series(filter_rows(rows, method=exported), "scale", "xi", error="xi_stderr")
    fd = group_series(rows, "scale", "fd", error="stderr")
    panels = [
        *([Panel("scale a", "ξ̂", xi)] if xi else []),
        Panel("scale a", Row(**rows[0]).fd_name, fd, log="y", levels={"floor": rows[0]["fd_floor"]}),
    ]
    return Figure(name, f"{title}. Bars: the spread over seeds, or one standard error for a single seed.", panels)


def _summary(rows: list[StudyRow]) -> list[StudyRow]:
    summary = []
    for _, cell in sorted(group_rows(rows, "scale", "method", *SAMPLING_COLUMNS).items()):
        labels = (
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
        line = {key: cell[0][key] for key in labels} | {"seeds": len(cell)}
        for key in ("xi", "risk", "fd", "kid", "precision", "recall", "accuracy"):
            line[key], line[f"{key}_sd"] = mean_and_spread([row[key] for row in cell])
        summary.append(line | {"fd_floor": cell[0]["fd_floor"]})
    return summary


def _conclusion(groups: list[RunGroup]) -> str:
    runs = [results for group in groups for results in group.runs.values()]
    rows = [results.headline_rows()[results.exported] for results in runs]
    changes = [
        (row.fd_change, row.change_stderr) if row.fd_vs_best is None else (row.fd_vs_best, row.fd_vs_best_stderr or 0.0)
        for row in rows
    ]
    clear = [change for change, stderr in changes if is_beyond_noise(change, stderr)]
    against = "its teacher" + " (for improve, under its best sampler)" * any(row.fd_vs_best is not None for row in rows)
    better = sum(change < 0 for change in clear)
    return (
        f"Of {len(runs)} finished runs, the exported model beats {against} in FD beyond noise in {better}, "
        f"is worse in {len(clear) - better}, and is within noise in {len(runs) - len(clear)}."
    )
