"""Logs a finished run to its tracker, and builds the Weights & Biases (W&B) workspace that shows such runs."""

from pathlib import Path
from typing import Any

from rfdistill.errors import UserError, require, summarize_error
from rfdistill.report.verdict import describe_results
from rfdistill.results.files import Results
from rfdistill.results.selection import filter_rows, get_column, group_rows
from rfdistill.tracking.tracker import Tracker

_PLOTTED_METHODS = ("teacher", "pd", "sd", "finetune", "rescaled")


def log_results(tracker: Tracker, results: Results, picture: Path, model: Path) -> None:
    """Send a finished run's curves, scores and table to the tracker, with a `picture` of samples and the `model`."""
    if mixing := results.mixing:
        for point in mixing.curve:
            tracker.log("over_xi", point.xi, {"risk": point.risk})
        for time_bin in mixing.by_time:
            metrics = {name: get_column(time_bin, name) for name in ("xi", "R", "R_pd", "R_sd")}
            tracker.log("over_time", time_bin.t, metrics)
        tracker.log_summary({name: get_column(mixing, name) for name in ("xi", "xi_stderr")})
    setting = {
        key: get_column(results.headline, key)
        for key in ("features", "samples", "against", "sampler", "shift", "guidance", "start")
    }
    rows_by_nfe = group_rows(filter_rows(results.rows, **setting), "nfe")
    for (nfe,), rows in sorted(rows_by_nfe.items()):
        tracker.log("over_nfe", nfe, {f"fd_{row.method}": row.fd for row in rows})
    for method, row in results.headline_rows().items():
        scores = ("risk", "fd", "kid", "precision", "recall", "accuracy", "energy", "metric")
        tracker.log_summary(
            {"fd/floor": row.fd_floor, **{f"{name}/{method}": get_column(row, name) for name in scores}}
        )
    tracker.log_summary({"verdict": describe_results(results), **{f"headline/{k}": v for k, v in results.headline}})
    if results.improve:
        tracker.log_summary({"outcome": results.improve.outcome, "accepted": results.improve.accepted})
    tracker.log_table("results", [row.to_columns() for row in results.rows])
    tracker.log_image("samples", picture)
    tracker.log_model(model)


def build_workspace(entity: str, project: str) -> Any:
    """Return an unsaved W&B workspace with the panels for runs and sweeps of `rfdistill run`."""
    import wandb_workspaces.reports.v2 as wr
    import wandb_workspaces.workspaces as ws

    def plot_lines(title: str, stage: str, *names: str, axis: str = "step", log_y: bool = False) -> Any:
        """Return a panel that plots the metrics `stage/name` over `stage/step`, with the x label `axis`."""
        metrics = [f"{stage}/{name}" for name in names]
        return wr.LinePlot(title=title, x=f"{stage}/step", y=metrics, title_x=axis, log_y=log_y)

    def plot_over_scale(title: str, name: str) -> Any:
        """Return a panel that plots each run's summary metric `name` against the scale of its teacher."""
        return wr.ScatterPlot(title=title, x=wr.Config("scale"), y=wr.SummaryMetric(name))

    panels_by_section = {
        "Result": [
            wr.MediaBrowser(title="Same noise, one row a method", media_keys=["samples"]),
            wr.BarPlot(title="FD on test images", metrics=[f"fd/{name}" for name in (*_PLOTTED_METHODS, "floor")]),
            wr.BarPlot(title="Test risk", metrics=[f"risk/{name}" for name in _PLOTTED_METHODS]),
            plot_lines(
                "FD over steps", "over_nfe", *(f"fd_{name}" for name in _PLOTTED_METHODS), axis="NFE", log_y=True
            ),
            wr.WeavePanelSummaryTable(table_name="results"),
        ],
        "Sweep": [plot_over_scale("ξ̂ over the scale", "xi"), plot_over_scale("FD of sd over the scale", "fd/sd")],
        "Mixing": [
            plot_lines("ξ̂ as the student trains", "student", "xi"),
            plot_lines("Standard error of ξ̂", "student", "xi_stderr"),
            plot_lines("Validation risk over ξ", "over_xi", "risk", axis="ξ"),
            plot_lines("Validation risk over time", "over_time", "R", "R_pd", "R_sd", axis="t"),
            plot_lines("ξ over time", "over_time", "xi", axis="t"),
        ],
        "Training": [
            plot_lines(f"Loss of the {stage}", stage, "loss", log_y=True)
            for stage in ("teacher", "student", "sd_student", "finetune")
        ],
    }
    sections = [ws.Section(name=name, panels=panels, is_open=True) for name, panels in panels_by_section.items()]
    return ws.Workspace(entity=entity, project=project, name="rfdistill", sections=sections)


def _find_saved_view(entity: str, project: str, name: str) -> dict[str, str] | None:
    """Ask W&B for the project's saved view with this display name, and return its identifiers if there is one."""
    import wandb
    from wandb_workspaces._graphql import execute_graphql

    query = """query Views($entityName: String, $name: String) { project(name: $name, entityName: $entityName) {
        allViews(viewType: "project-view") { edges { node { id name displayName } } } } }"""
    response = execute_graphql(wandb.Api(), query, {"entityName": entity, "name": project})["project"]
    views = [edge["node"] for edge in response["allViews"]["edges"]] if response else []
    return next((view for view in views if view["displayName"] == name), None)


def save_workspace(entity: str, project: str) -> str:
    """Save the dashboard as a view of the W&B project, replacing any earlier one, and return its URL."""
    from rfdistill.tracking.wandb_tracker import has_api_key

    require(has_api_key(), "Saving the dashboard needs a W&B key: run wandb login, or set WANDB_API_KEY.")
    try:
        workspace = build_workspace(entity, project)
        if view := _find_saved_view(entity, project, workspace.name):
            # With these identifiers, saving replaces the view instead of adding one.
            workspace._internal_id, workspace._internal_name = view["id"], view["name"]
        return workspace.save().url
    except Exception as error:  # the client raises many kinds
        raise UserError(
            f"W&B did not save the dashboard ({summarize_error(error)}): check the connection, and that "
            f"the project {entity}/{project} exists."
        ) from error
