"""The end of every run: score, export, report, log."""

from pathlib import Path
from typing import Any

from rfdistill.models.exported import export
from rfdistill.report import card, dashboard, run_page, terminal
from rfdistill.report.results import RESULTS, Results, merge_rows
from rfdistill.runtime import ranks
from rfdistill.storage import atomic
from rfdistill.storage.formats import FORMAT_VERSION
from rfdistill.workflow import protocol
from rfdistill.workflow.outcome import Outcome
from rfdistill.workflow.scoring import Scoring
from rfdistill.workflow.session import Session


def conclude(session: Session, outcome: Outcome, earlier: Results | None = None) -> None:
    """With the `earlier` results of a finished run, only add to their rows."""
    networks = {name: session.stored(name) for name in outcome.networks}
    scoring = Scoring(session, outcome.methods, networks)
    rows, warnings = scoring.rows(), scoring.warnings()
    results = earlier or _skeleton(session, outcome)
    results = {
        **results,
        "rows": merge_rows(results["rows"], rows),
        "floors": merge_rows(results["floors"], scoring.floors),
        "warnings": list(dict.fromkeys([*results["warnings"], *warnings])),
    }

    def write() -> None:
        out, nfe = session.directory.path, results["headline"]["nfe"]
        if earlier is None:
            splits, source = session.inputs.splits, session.settings.teacher.path
            classes = splits.classes if session.inputs.teacher.conditional else None
            export(
                out / "model",
                outcome.exported_weights,
                networks,
                {"shape": splits.train.shape, "classes": classes, "nfe": nfe},
                card.model_card(results),
                Path(source).expanduser() if source else None,
            )
        run_page.write(out, results, {name: images.numpy() for name, images in scoring.previews(nfe).items()})
        atomic.write_json(out / RESULTS, results)  # last, because it marks the run as finished
        dashboard.log_results(session.tracker, results, out)
        terminal.show(results, out)

    ranks.first(write)


def _skeleton(session: Session, outcome: Outcome) -> dict[str, Any]:
    settings = session.settings
    return {
        "format_version": FORMAT_VERSION,
        "command": session.command,
        "exported": outcome.exported,
        "headline": {
            "nfe": max(settings.eval.nfe),
            "samples": settings.eval.samples,
            "features": session.inputs.features[0],
        },
        "protocol": protocol.describe(session.command, settings, session.inputs, session.device),
        "mixing": None,
        **outcome.details,
        "rows": [],
        "floors": [],
        "warnings": [],
    }
