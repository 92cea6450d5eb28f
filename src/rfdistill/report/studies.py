"""Builds the report of each linear study. The values marked "paper" are from Roy, Mukherjee and Patil."""

from collections.abc import Callable, Mapping, Sequence
from statistics import fmean
from typing import Any

from rfdistill.report.charts import Figure, Heatmap, Panel, Series, group_series
from rfdistill.report.page import Page
from rfdistill.report.tables import Table, format_number, format_over_seeds
from rfdistill.results.files import StudyResults, StudyRow
from rfdistill.results.selection import filter_rows, group_rows

StudyReport = tuple[str, list[Table | Figure | str]]  # the summary in words, and the parts of the page

_PAPER_GAUSSIAN = {"teacher": "1.67", "sd_oracle": "1.14", "sd_gcv": "1.22"}
_PAPER_MIXTURE = {"teacher": "2.077", "pd": "2.639", "sd_oracle": "0.265", "sd_gcv": "0.273"}
_PAPER_SLICED = {"teacher": "1.18", "pd": "1.52", "sd_oracle": "0.096", "sd_gcv": "0.091"}
_DISTANCES = {"sliced_w2": "sliced W₂²", "mmd": "MMD²"}
_EXCESS_RISK = "excess risk per coordinate"


def _average_column(rows: Sequence[StudyRow], key: str, **values: Any) -> float:
    """Return the mean of the column `key` over the rows that have these `values` in their other columns."""
    return fmean(row[key] for row in filter_rows(rows, **values))


def _build_table(
    title: str,
    rows: list[StudyRow],
    columns: Mapping[str, str],
    paper: Mapping[str, str] | None = None,
    by: str = "method",
) -> Table:
    """Return a table of means ± standard deviations over seeds, with a line for each value of the column `by`.

    `columns` maps the rows' keys to headings. `paper` adds a last column with the published value of each line.
    """
    header = [by, *columns.values()]
    if paper:
        header.append("paper")
    cells = []
    for (name,), group in group_rows(rows, by).items():
        line = [str(name), *(format_over_seeds(group, key) for key in columns)]
        if paper:
            line.append(paper.get(name, "–"))
        cells.append(line)
    return Table(title, header, cells)


def _summarize_main_penalty(
    results: StudyResults, paper: Mapping[str, str] | None = None
) -> tuple[Table, dict[str, float]]:
    """Return a table of each method's ξ and excess risk at the penalty `study.lam`, and the mean risks by method."""
    lam = results.protocol.study["lam"]
    rows = filter_rows(results.rows, part="path", lam=lam)
    risk = {method: _average_column(group, "risk") for (method,), group in group_rows(rows, "method").items()}
    return _build_table(f"At λ = {lam:g}", rows, {"xi": "ξ", "risk": _EXCESS_RISK}, paper), risk


def _build_path_figure(results: StudyResults) -> Figure:
    """Return a figure of each method's excess risk and mixing weight ξ over the ridge penalty λ."""
    rows = filter_rows(results.rows, part="path")
    mixtures = [row for row in rows if row["method"].startswith("sd")]
    panels = [
        Panel("λ", _EXCESS_RISK, group_series(rows, "lam", "risk"), log_axes="xy"),
        Panel("λ", "ξ", group_series(mixtures, "lam", "xi"), log_axes="x"),
    ]
    return Figure("path", "Along the ridge path. ξ* turns negative where the teacher's risk starts to rise.", panels)


def _build_generation_table(results: StudyResults) -> Table:
    """Return a table of the exact distances from the generated Gaussian to the true one, beside their bounds."""
    study = results.protocol.study
    columns = {
        "xi": "ξ",
        "w2": "W₂²",
        "bound": "its bound",
        "kl": "KL",
        "w2_euler": "Euler W₂²",
        "euler_bound": "its bound",
    }
    title = f"Exact terminal errors at λ = {study['lam']:g}, of the ODE and of {study['nfe']} Euler steps"
    return _build_table(title, filter_rows(results.rows, part="generation"), columns)


def _report_gaussian(results: StudyResults) -> StudyReport:
    """Return the summary and parts of the Gaussian study, which compares the teacher, the oracle ξ and GCV's."""
    study = results.protocol.study
    as_in_paper = (study["lam"], study["variance"]) == (31.6, 4)
    table, risk = _summarize_main_penalty(results, _PAPER_GAUSSIAN if as_in_paper else None)
    verdict = (
        f"At λ = {study['lam']:g} the teacher's excess risk is {format_number(risk['teacher'])}; the oracle ξ reaches "
        f"{format_number(risk['sd_oracle'])}, and GCV, with no validation data, {format_number(risk['sd_gcv'])}."
    )
    return verdict, [table, _build_path_figure(results), _build_generation_table(results)]


def _report_anisotropic(results: StudyResults) -> StudyReport:
    """Return the summary and parts of the anisotropic study: the sign of ξ* against R′(λ), and risk by time."""
    rows = results.rows
    signs, by_time = filter_rows(rows, part="sign"), filter_rows(rows, part="time")
    opposite = sum(row["xi"] * row["slope"] < 0 for row in signs)
    verdict = (
        f"ξ* and the numerical slope R′(λ) have opposite signs at {opposite} of {len(signs)} points of the path. "
        f"A ξ for each time gains a further {format_over_seeds(filter_rows(rows, part='extra_gain'), 'gain')}."
    )
    xis = [row for row in by_time if row["method"] in ("sd_oracle", "sd_time")]
    panels = [
        Panel("t", _EXCESS_RISK, group_series(by_time, "t", "risk"), log_axes="y"),
        Panel("t", "ξ", group_series(xis, "t", "xi")),
    ]
    figure = Figure("over_time", f"By time, at λ = {results.protocol.study['lam']:g}.", panels)
    table, _ = _summarize_main_penalty(results)
    return verdict, [table, _build_path_figure(results), figure, _build_generation_table(results)]


def _report_mixture(results: StudyResults) -> StudyReport:
    """Return the summary and parts of the Gaussian mixture study: risks, samples, and their errors over steps."""
    study, rows = results.protocol.study, filter_rows(results.rows, part="generation")
    as_in_paper, nfe = study["lam"] == 7.5, max(study["nfe"])
    table, risk = _summarize_main_penalty(results, _PAPER_MIXTURE if as_in_paper else None)
    before, after = (_average_column(rows, "sliced_w2", method=method, nfe=nfe) for method in ("teacher", "sd_gcv"))
    verdict = (
        f"At λ = {study['lam']:g} the teacher's excess risk is {format_number(risk['teacher'])}, pure distillation's "
        f"{format_number(risk['pd'])}, and GCV's {format_number(risk['sd_gcv'])}, which is "
        f"{100 * (risk['sd_gcv'] / risk['sd_oracle'] - 1):.1f}% above the oracle's. Sliced W₂² at {nfe} steps goes "
        f"from {format_number(before)} to {format_number(after)}, a factor of {before / after:.1f}."
    )
    metrics = {
        "mode_mass": "mode mass error",
        "covariance": "covariance error",
        "mmd": _DISTANCES["mmd"],
        "sliced_w2": _DISTANCES["sliced_w2"],
    }
    paper = _PAPER_SLICED if as_in_paper and nfe == 32 else None
    scatter = [
        Panel("", "", [Series(name, [x for x, _ in points], [y for _, y in points], kind="cloud")], title=name)
        for name, points in results.clouds.items()
    ]
    over_nfe = [
        Panel("Euler steps (NFE)", label, group_series(rows, "nfe", key), log_axes="xy")
        for key, label in metrics.items()
    ]
    return verdict, [
        table,
        _build_table(f"Samples at {nfe} Euler steps", filter_rows(rows, nfe=nfe), metrics, paper),
        Figure("samples", "The first seed's samples, from the same noise.", scatter, columns=5),
        _build_path_figure(results),
        Figure("over_nfe", "Generation errors over the number of steps.", over_nfe, columns=2),
    ]


def _report_phase(results: StudyResults) -> StudyReport:
    """Return the summary and parts of the phase study: heatmaps of ξ* and the risk that it saves, over d/N and λ."""
    grid = group_rows(filter_rows(results.rows, part="map"), "ratio", "lam")
    boundary = filter_rows(results.rows, part="boundary")
    ratios = sorted({ratio for ratio, _ in grid})
    lams = sorted({lam for _, lam in grid})
    gaps = [abs(row["sign_change"] / row["best_lam"] - 1) for row in boundary if row["sign_change"]]
    verdict = f"ξ* changes sign within the range of λ in {len(gaps)} of {len(boundary)} fits"
    verdict += f", at most {100 * max(gaps):.2g}% away from the teacher's best λ." if gaps else "."
    best_lams = [_average_column(boundary, "best_lam", ratio=ratio) for ratio in ratios]
    best = Series("teacher", best_lams, ratios, label="the teacher's best λ")
    panels = []
    for key, title in (("gain", "share of the excess risk removed"), ("xi", "ξ*")):
        values = [[_average_column(grid[ratio, lam], key) for lam in lams] for ratio in ratios]
        panels.append(Panel("λ", "d/N", [best], title=title, log_axes="xy", heatmap=Heatmap(lams, ratios, values)))
    columns = {"best_lam": "the teacher's best λ", "sign_change": "λ where ξ* = 0"}
    table = _build_table("By d/N", boundary, columns, by="ratio")
    return verdict, [Figure("phase", "Means over seeds.", panels), table]


def _report_time_dependent(results: StudyResults) -> StudyReport:
    """Return the summary and parts of the study that compares one ξ with a ξ for each time, on several targets."""
    lam = results.protocol.study["lam"]
    targets = {name: rows for (name,), rows in group_rows(results.rows, "target").items()}
    points = group_rows(filter_rows(results.rows, part="path"), "target", "lam").values()
    changes = [
        _average_column(rows, "risk", method="sd_time") / _average_column(rows, "risk", method="sd") - 1
        for rows in points
    ]
    verdict = (
        f"In test risk, a ξ for each time is no worse than one ξ at {sum(change <= 0 for change in changes)} of "
        f"{len(changes)} targets and penalties; the change runs from {min(changes):+.2%} to {max(changes):+.2%}."
    )

    def build_figure(name: str, caption: str, part: str, x: str, y: str, methods: Sequence[str] = ()) -> Figure:
        """Return a figure of the column `y` over `x` with a panel for each target, for `methods` or else for all."""
        labels = {"lam": "λ", "t": "t", "risk": "test risk", "xi": "ξ"}
        log_axes = "x" if x == "lam" else ""
        panels = []
        for target, rows in targets.items():
            plotted = [row for row in filter_rows(rows, part=part) if not methods or row["method"] in methods]
            panels.append(Panel(labels[x], labels[y], group_series(plotted, x, y), title=target, log_axes=log_axes))
        return Figure(name, caption, panels, columns=4)

    tables = [
        _build_table(
            f"{name} at λ = {lam:g}",
            filter_rows(rows, part="path", lam=lam) + filter_rows(rows, part="generation"),
            {"risk": "test risk", **_DISTANCES},
        )
        for name, rows in targets.items()
    ]
    return verdict, [
        "In the paper, sd is the uniform ξ, sd_time is TD-affine and sd_refit is TD-refit. "
        "Each ξ comes from validation data.",
        build_figure("path", "Risk along the ridge path.", part="path", x="lam", y="risk"),
        build_figure("risk_over_time", f"Risk by time at λ = {lam:g}.", part="time", x="t", y="risk"),
        build_figure(
            "xi_over_time", f"The coefficients at λ = {lam:g}.", part="time", x="t", y="xi", methods=("sd", "sd_time")
        ),
        *tables,
    ]


_REPORTS: dict[str, Callable[[StudyResults], StudyReport]] = {
    "gaussian": _report_gaussian,
    "anisotropic": _report_anisotropic,
    "mixture": _report_mixture,
    "phase": _report_phase,
    "time_dependent": _report_time_dependent,
}


def build_study_page(results: StudyResults) -> Page:
    """Return the report of a finished linear study, ready to be written."""
    protocol = results.protocol
    name = protocol.study["name"]
    verdict, parts = _REPORTS[name](results)
    note = (
        f"± and bars are standard deviations over {len(protocol.seeds)} seeds. The paper states few of its sizes "
        "and none of its mixture's means or widths: those under Protocol are our choices."
    )
    return Page(f"rfdistill linear: {name}", verdict, [note, *parts], protocol.to_json_dict())
