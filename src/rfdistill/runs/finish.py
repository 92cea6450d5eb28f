"""The end of every run: score, export, report, log."""

from collections.abc import Callable
from dataclasses import asdict

import numpy as np

from rfdistill.data.images import Splits
from rfdistill.models.exported import ExportInfo, export_model
from rfdistill.report import card, dashboard, run_page, terminal
from rfdistill.results.files import Headline, Results, write_results
from rfdistill.results.rows import REFERENCE_COLUMNS, SETTING_COLUMNS
from rfdistill.results.selection import merge_rows
from rfdistill.runs import protocol
from rfdistill.runs.lifecycle import Run
from rfdistill.runs.outcome import OUTCOME_STAGE, Outcome
from rfdistill.runs.reference_set import ReferenceSet
from rfdistill.runs.scoring import Scorer
from rfdistill.runtime import ranks
from rfdistill.storage.formats import FORMAT_VERSION

_CLASSES_SHOWN = 40

Afterwards = Callable[[Scorer, Results], Results]  # adds what a command finds from the scored samples


def finish_run(run: Run, stages: Callable[[], Outcome], afterwards: Afterwards | None = None) -> None:
    """`stages` are the command's own, and are passed over if an earlier start finished them."""
    outcome = run.directory.run_stage(OUTCOME_STAGE, Outcome, stages)
    score_and_report(run, outcome, _skeleton(run, outcome), True, afterwards)


def score_and_report(
    run: Run, outcome: Outcome, earlier: Results, exporting: bool = False, afterwards: Afterwards | None = None
) -> None:
    """Add the rows of today's settings to the `earlier` results."""
    settings, inputs = run.settings, run.inputs
    labels = run.streams.sample_request("test", settings.eval.samples, inputs.samplings[0]).labels
    yardstick = ReferenceSet(
        inputs.splits, settings.eval, inputs.features, settings.eval.samples, labels, run.evaluator, run.directory
    )
    scoring = Scorer(outcome.methods, yardstick, run.networks, run.streams)
    rows = scoring.score_rows(inputs.samplings, settings.eval.sampler is None, settings.scale, settings.mixing.points)
    chosen = not {"eval.samples", "eval.reference"}.isdisjoint(run.typed_keys)
    cautions = tuple(dict.fromkeys([*earlier.protocol.cautions, *yardstick.size_warnings()]))
    added = {
        "protocol": earlier.protocol.model_copy(update={"cautions": cautions}),
        "rows": merge_rows(earlier.rows, rows, "method", *SETTING_COLUMNS),
        "floors": merge_rows(earlier.floors, yardstick.floors, *REFERENCE_COLUMNS),
        "warnings": list(dict.fromkeys([*earlier.warnings, *yardstick.all_warnings(chosen)])),
    }
    results = earlier.model_copy(update=added)
    results = afterwards(scoring, results) if afterwards else results

    def write() -> None:
        out, shown = run.directory.path, results.headline_rows()
        if exporting:
            classes = inputs.splits.classes if inputs.teacher.is_conditional else None
            description = ExportInfo(
                inputs.splits.train.shape,
                inputs.encoded_splits.train.shape,
                classes,
                shown[outcome.exported].sampling,
                outcome.tuned,
            )
            weights, text = outcome.exported_method.weights, card.render_model_card(results)
            export_model(out / "model", weights, scoring.loaded_networks, description, text, inputs.vae)
        previews = {name: images.numpy() for name, images in scoring.load_previews(shown).items()}
        run_page.write_run_page(out, results, previews, _by_class(inputs.splits))
        write_results(out, results)
        dashboard.log_results(run.tracker, results, out)
        terminal.print_results(results, out)

    ranks.run_on_rank_zero(write)


def _by_class(splits: Splits) -> dict[str, np.ndarray]:
    if not splits.classes:
        return {"no classes": splits.train[:4].read()[0].numpy()}
    known = splits.train.labels[splits.train.rows]  # type: ignore[index]
    shown = {name: np.flatnonzero(known == label)[:4] for label, name in enumerate(splits.classes[:_CLASSES_SHOWN])}
    return {name: splits.train[rows].read()[0].numpy() for name, rows in shown.items() if len(rows)}


def _skeleton(run: Run, outcome: Outcome) -> Results:
    settings = run.settings
    return Results(
        format_version=FORMAT_VERSION,
        command=run.command,
        exported=outcome.exported,
        headline=Headline(
            **asdict(run.inputs.samplings[0]),
            against=settings.eval.against,
            samples=settings.eval.samples,
            features=run.inputs.features[0],
        ),
        protocol=protocol.build_protocol(run.command, settings, run.inputs, run.device),
        rows=[],
        floors=[],
        warnings=[],
        **{"mixing": None, **outcome.details.to_json_dict()},
    )
