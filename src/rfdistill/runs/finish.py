"""The last steps of every run: scoring its methods, exporting the model, writing the report and logging."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rfdistill.data.images import Splits
from rfdistill.flow.sampling import Sampling
from rfdistill.models.export import ExportInfo, export_model
from rfdistill.report import card, dashboard, run_page, terminal
from rfdistill.report.samples import render_samples
from rfdistill.results.details import CommandDetails
from rfdistill.results.files import Headline, Results, write_results
from rfdistill.results.methods import Method
from rfdistill.results.record import StoredRecord
from rfdistill.results.rows import REFERENCE_COLUMNS, SETTING_COLUMNS
from rfdistill.results.selection import merge_rows
from rfdistill.runs import protocol
from rfdistill.runs.lifecycle import Run
from rfdistill.runs.network_store import free_finished_stages
from rfdistill.runs.reference_set import ReferenceSet
from rfdistill.runs.scoring import Scorer
from rfdistill.runtime import ranks
from rfdistill.storage import atomic
from rfdistill.storage.formats import FORMAT_VERSION

_MAX_CLASSES_SHOWN = 40

ResultsHook = Callable[[Scorer, Results], Results]  # returns the results plus what a command adds after scoring
OUTCOME_STAGE = "outcome"  # the name of the stage that stores the `Outcome`


class Outcome(StoredRecord):
    """The result of a command's stages: the `methods` to score, and the name of the one to export to `model/`.

    `tuned` says that the exported method was optimised for one particular sampling. `details` become fields of
    results.json. `further_features` names, by method, extractors whose scores the command reports outside the rows.
    `nfe` is the number of steps that `eval.nfe=auto` stands for.
    """

    methods: list[Method]
    exported: str
    details: CommandDetails = CommandDetails()
    tuned: bool = False
    further_features: dict[str, list[str]] = {}  # noqa: RUF012
    nfe: int | None = None

    @property
    def exported_method(self) -> Method:
        return next(method for method in self.methods if method.name == self.exported)


def finish_run(run: Run, run_stages: Callable[[], Outcome], after_scoring: ResultsHook | None = None) -> None:
    """Run a command's stages, then score the methods that they return, export the model and write the report.

    `run_stages` is skipped if an earlier start of this run finished it.
    """
    outcome = run.directory.run_stage(OUTCOME_STAGE, Outcome, run_stages)
    free_finished_stages()
    score_and_report(run, outcome, _build_empty_results(run, outcome), export=True, after_scoring=after_scoring)


def score_and_report(
    run: Run, outcome: Outcome, existing: Results, export: bool = False, after_scoring: ResultsHook | None = None
) -> None:
    """Score the outcome's methods under the run's settings, add the rows to the `existing` results, and report.

    With `export`, also write `model/`. `after_scoring` may add to the results before they are written.
    """
    settings, inputs = run.settings, run.inputs
    samplings = _list_samplings(run, outcome)
    labels = run.streams.sample_request("test", settings.eval.samples, samplings[0]).class_labels
    reference_set = ReferenceSet(
        inputs.splits, settings.eval, inputs.features, settings.eval.samples, labels, run.evaluator, run.directory
    )
    further_features = outcome.further_features if after_scoring else {}
    scorer = Scorer(outcome.methods, reference_set, run.networks, run.streams, further_features, inputs.metric)
    wants_risks = settings.improve is None or "mixing.points" in run.user_keys  # they decide nothing in `improve`
    rows = scorer.score_rows(samplings, settings.scale, settings.mixing.points if wants_risks else None)
    user_set_sizes = "eval.samples" in run.user_keys or "eval.reference" in run.user_keys
    cautions = tuple(dict.fromkeys([*existing.protocol.cautions, *reference_set.size_warnings()]))
    updates = {
        "protocol": existing.protocol.model_copy(update={"cautions": cautions}),
        "rows": merge_rows(existing.rows, rows, "method", *SETTING_COLUMNS),
        "floors": merge_rows(existing.floors, reference_set.floors, *REFERENCE_COLUMNS),
        "warnings": list(dict.fromkeys([*existing.warnings, *reference_set.all_warnings(user_set_sizes)])),
    }
    results = existing.model_copy(update=updates)
    if after_scoring:
        results = after_scoring(scorer, results)

    def write_outputs() -> None:
        """Export the model if requested, write the report and results.json, then log and print the results."""
        out, headline_rows = run.directory.path, results.headline_rows()
        if export:
            classes = inputs.splits.classes if inputs.teacher.is_conditional else None
            info = ExportInfo(
                inputs.splits.train.shape,
                inputs.encoded_splits.train.shape,
                classes,
                headline_rows[outcome.exported].sampling.as_applied(),
                outcome.tuned,
            )
            weights, model_card = outcome.exported_method.weights, card.render_model_card(results)
            networks, is_chosen = scorer.load_networks(outcome.exported_method), settings.improve is not None
            export_model(out / "model", weights, networks, info, model_card, inputs.vae, is_chosen)
        previews = {name: images.numpy() for name, images in scorer.load_previews(headline_rows).items()}
        real, drawn = scorer.select_real_examples(len(previews["real"])), inputs.splits.drawn
        if drawn:  # the teacher's own samples are not to pass for real ones
            previews["reference"] = previews.pop("real")
        prompts = [drawn.prompts[row] for row in np.asarray(real.groups)] if drawn and drawn.prompts else []
        given = {} if prompts else real.read_conditions().tensors
        conditions = {name: tensor.numpy() for name, tensor in given.items()}
        run_page.write_run_page(out, results, previews, _read_class_examples(inputs.splits), conditions, prompts)
        write_results(out, results)
        picture = out / "figures" / "samples.png"
        if settings.logger.name == "wandb" and not settings.logger.real_images:
            samples = {name: rows for name, rows in previews.items() if name != "real"}
            atomic.write_bytes(picture := picture.with_stem("samples_only"), render_samples(samples, {})["png"])
        dashboard.log_results(run.tracker, results, picture, out / "model")
        terminal.print_results(results, out)

    ranks.run_on_rank_zero(write_outputs)


def _list_samplings(run: Run, outcome: Outcome) -> list[Sampling]:
    """Return the samplings to score, the headline's first. For `eval.nfe=auto`, they have the steps that were found."""
    samplings, teacher = run.inputs.samplings, run.inputs.teacher
    if teacher.adapter.library and not run.settings.improve:  # which has chosen its methods' samplings
        return [teacher.fit_to_loader(sampling) for sampling in samplings]
    return [replace(s, nfe=outcome.nfe or s.nfe) for s in samplings] if run.settings.eval.is_nfe_auto else samplings


def _read_class_examples(splits: Splits) -> dict[str, np.ndarray]:
    """Return up to four training images for each of the first classes, by class name, for the report."""
    if not splits.train.holds_images:
        return {}
    if not splits.classes:
        return {"no classes": splits.train[:4].read()[0].numpy()}
    labels = splits.train.labels[splits.train.rows]  # type: ignore[index]
    examples = {
        name: np.flatnonzero(labels == label)[:4] for label, name in enumerate(splits.classes[:_MAX_CLASSES_SHOWN])
    }
    return {name: splits.train[rows].read()[0].numpy() for name, rows in examples.items() if len(rows)}


def _build_empty_results(run: Run, outcome: Outcome) -> Results:
    """Return the run's results before scoring: its protocol, headline setting and details, with no rows."""
    settings = run.settings
    return Results(
        format_version=FORMAT_VERSION,
        command=run.command,
        exported=outcome.exported,
        headline=Headline(
            **replace(_list_samplings(run, outcome)[0], solver=None).to_record(),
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
