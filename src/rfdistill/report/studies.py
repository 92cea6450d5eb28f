"""The pages of the linear studies. Figures marked "paper" are from Roy, Mukherjee and Patil."""

from collections.abc import Callable, Mapping, Sequence
from statistics import fmean
from typing import Any

from rfdistill.report.charts import Figure, Heatmap, Panel, Series, group_series
from rfdistill.report.page import Page
from rfdistill.report.tables import Table, format_number, format_over_seeds
from rfdistill.results.files import StudyResults, StudyRow
from rfdistill.results.selection import filter_rows, group_rows

Content = tuple[str, list[Table | Figure | str]]

_PAPER_GAUSSIAN = {"teacher": "1.67", "sd_oracle": "1.14", "sd_gcv": "1.22"}
_PAPER_MIXTURE = {"teacher": "2.077", "pd": "2.639", "sd_oracle": "0.265", "sd_gcv": "0.273"}
_PAPER_SLICED = {"teacher": "1.18", "pd": "1.52", "sd_oracle": "0.096", "sd_gcv": "0.091"}
_DISTANCES = {"sliced_w2": "sliced W₂²", "mmd": "MMD²"}
_EXCESS = "excess risk per coordinate"


def _mean(rows: Sequence[StudyRow], key: str, **values: Any) -> float:
    return fmean(row[key] for row in filter_rows(rows, **values))


def _table(
    title: str,
    rows: list[StudyRow],
    columns: Mapping[str, str],
    paper: Mapping[str, str] | None = None,
    by: str = "method",
) -> Table:
    cells = [
        [str(name), *(format_over_seeds(group, key) for key in columns), *([paper.get(name, "–")] if paper else [])]
        for (name,), group in group_rows(rows, by).items()
    ]
    return Table(title, [by, *columns.values(), *(["paper"] if paper else [])], cells)


def _at_lam(results: StudyResults, paper: Mapping[str, str] | None = None) -> tuple[Table, dict[str, float]]:
    lam = results.protocol.study["lam"]
    rows = filter_rows(results.rows, part="path", lam=lam)
    risk = {method: _mean(group, "risk") for (method,), group in group_rows(rows, "method").items()}
    return _table(f"At λ = {lam:g}", rows, {"xi": "ξ", "risk": _EXCESS}, paper), risk


def _path_figure(results: StudyResults) -> Figure:
    rows = filter_rows(results.rows, part="path")
    mixed = [row for row in rows if row["method"].startswith("sd")]
    panels = [
        Panel("λ", _EXCESS, group_series(rows, "lam", "risk"), log="xy"),
        Panel("λ", "ξ", group_series(mixed, "lam", "xi"), log="x"),
    ]
    return Figure("path", "Along the ridge path. ξ* turns negative where the teacher's risk starts to rise.", panels)


def _generation_table(results: StudyResults) -> Table:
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
    return _table(title, filter_rows(results.rows, part="generation"), columns)


def _gaussian(results: StudyResults) -> Content:
    study = results.protocol.study
    table, risk = _at_lam(results, _PAPER_GAUSSIAN if (study["lam"], study["variance"]) == (31.6, 4) else None)
    verdict = (
        f"At λ = {study['lam']:g} the teacher's excess risk is {format_number(risk['teacher'])}; the oracle ξ reaches "
        f"{format_number(risk['sd_oracle'])}, and GCV, with no validation data, {format_number(risk['sd_gcv'])}."
    )
    return verdict, [table, _path_figure(results), _generation_table(results)]


def _anisotropic(results: StudyResults) -> Content:
    rows = results.rows
    signs, by_time = filter_rows(rows, part="sign"), filter_rows(rows, part="time")
    agreeing = sum(row["xi"] * row["slope"] < 0 for row in signs)
    verdict = (
        f"ξ* and the numerical slope R′(λ) have opposite signs at {agreeing} of {len(signs)} points of the path. "
        f"A ξ for each time gains a further {format_over_seeds(filter_rows(rows, part='extra_gain'), 'gain')}."
    )
    xis = [row for row in by_time if row["method"] in ("sd_oracle", "sd_time")]
    panels = [
        Panel("t", _EXCESS, group_series(by_time, "t", "risk"), log="y"),
        Panel("t", "ξ", group_series(xis, "t", "xi")),
    ]
    figure = Figure("over_time", f"By time, at λ = {results.protocol.study['lam']:g}.", panels)
    return verdict, [_at_lam(results)[0], _path_figure(results), figure, _generation_table(results)]


def _mixture(results: StudyResults) -> Content:
    study, rows = results.protocol.study, filter_rows(results.rows, part="generation")
    as_in_paper, nfe = study["lam"] == 7.5, max(study["nfe"])
    table, risk = _at_lam(results, _PAPER_MIXTURE if as_in_paper else None)
    before, after = (_mean(rows, "sliced_w2", method=method, nfe=nfe) for method in ("teacher", "sd_gcv"))
    verdict = (
        f"At λ = {study['lam']:g} the teacher's excess risk is {format_number(risk['teacher'])}, pure distillation's "
        f"{format_number(risk['pd'])}, and GCV's {format_number(risk['sd_gcv'])}, which is "
        f"{100 * (risk['sd_gcv'] / risk['sd_oracle'] - 1):.1f}% above the oracle's. Sliced W₂² at {nfe} steps goes "
        f"from {format_number(before)} to {format_number(after)}, a factor of {before / after:.1f}."
    )
    metrics = {"mode_mass": "mode mass error", "covariance": "covariance error", **dict(reversed(_DISTANCES.items()))}
    paper = _PAPER_SLICED if as_in_paper and nfe == 32 else None
    scatter = [
        Panel("", "", [Series(name, [x for x, _ in points], [y for _, y in points], kind="cloud")], name)
        for name, points in results.clouds.items()
    ]
    over_nfe = [
        Panel("Euler steps (NFE)", label, group_series(rows, "nfe", key), log="xy") for key, label in metrics.items()
    ]
    return verdict, [
        table,
        _table(f"Samples at {nfe} Euler steps", filter_rows(rows, nfe=nfe), metrics, paper),
        Figure("samples", "The first seed's samples, from the same noise.", scatter, columns=5),
        _path_figure(results),
        Figure("over_nfe", "Generation errors over the number of steps.", over_nfe, columns=2),
    ]


def _phase(results: StudyResults) -> Content:
    cells, boundary = (
        group_rows(filter_rows(results.rows, part="map"), "ratio", "lam"),
        filter_rows(results.rows, part="boundary"),
    )
    ratios, lams = (sorted({key[index] for key in cells}) for index in (0, 1))
    gaps = [abs(row["sign_change"] / row["best_lam"] - 1) for row in boundary if row["sign_change"]]
    verdict = f"ξ* changes sign within the range of λ in {len(gaps)} of {len(boundary)} fits"
    verdict += f", at most {100 * max(gaps):.2g}% away from the teacher's best λ." if gaps else "."
    best = Series(
        "teacher", [_mean(boundary, "best_lam", ratio=r) for r in ratios], ratios, label="the teacher's best λ"
    )
    panels = [
        Panel(
            "λ",
            "d/N",
            [best],
            title,
            "xy",
            heat=Heatmap(lams, ratios, [[_mean(cells[r, x], key) for x in lams] for r in ratios]),
        )
        for key, title in (("gain", "gain, as a share of the excess risk"), ("xi", "ξ*"))
    ]
    columns = {"best_lam": "the teacher's best λ", "sign_change": "λ where ξ* = 0"}
    return verdict, [Figure("phase", "Means over seeds.", panels), _table("By d/N", boundary, columns, by="ratio")]


def _time_dependent(results: StudyResults) -> Content:
    lam = results.protocol.study["lam"]
    targets = {name: rows for (name,), rows in group_rows(results.rows, "target").items()}
    points = group_rows(filter_rows(results.rows, part="path"), "target", "lam").values()
    changes = [_mean(rows, "risk", method="sd_time") / _mean(rows, "risk", method="sd") - 1 for rows in points]
    verdict = (
        f"In test risk, TD-affine is no worse than the uniform ξ at {sum(change <= 0 for change in changes)} of "
        f"{len(changes)} targets and penalties; the change runs from {min(changes):+.2%} to {max(changes):+.2%}."
    )

    def figure(name: str, caption: str, part: str, x: str, y: str, only: Sequence[str] = ()) -> Figure:
        shown = {
            t: [r for r in filter_rows(rows, part=part) if not only or r["method"] in only]
            for t, rows in targets.items()
        }
        labels = {"lam": "λ", "t": "t", "risk": "test risk", "xi": "ξ"}
        panels = [
            Panel(labels[x], labels[y], group_series(rows, x, y), t, "x" * (x == "lam")) for t, rows in shown.items()
        ]
        return Figure(name, caption, panels, columns=4)

    tables = [
        _table(
            f"{name} at λ = {lam:g}",
            [*filter_rows(rows, part="path", lam=lam), *filter_rows(rows, part="generation")],
            {"risk": "test risk", **_DISTANCES},
        )
        for name, rows in targets.items()
    ]
    return verdict, [
        "sd is the uniform ξ, sd_time is TD-affine and sd_refit is TD-refit. Each ξ comes from validation data.",
        figure("path", "Risk along the ridge path.", "path", "lam", "risk"),
        figure("risk_over_time", f"Risk by time at λ = {lam:g}.", "time", "t", "risk"),
        figure("xi_over_time", f"The coefficients at λ = {lam:g}.", "time", "t", "xi", ("sd", "sd_time")),
        *tables,
    ]


_CONTENT: dict[str, Callable[[StudyResults], Content]] = {
    "gaussian": _gaussian,
    "anisotropic": _anisotropic,
    "mixture": _mixture,
    "phase": _phase,
    "time_dependent": _time_dependent,
}


def build_study_page(results: StudyResults) -> Page:
    protocol = results.protocol
    name = protocol.study["name"]
    verdict, parts = _CONTENT[name](results)
    note = (
        f"± and bars are standard deviations over {len(protocol.seeds)} seeds. The paper states few of its sizes "
        "and none of its mixture's means or widths: those under Protocol are our choices."
    )
    return Page(f"rfdistill linear: {name}", verdict, [note, *parts], protocol.to_json_dict())
