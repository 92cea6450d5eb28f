"""`improve`: a better network of the same size, from a teacher that nobody damaged, against the best free sampler."""

import logging
from functools import partial
from pathlib import Path

from rfdistill.compat.improve_records import migrate_improve_records
from rfdistill.correction import confirm, plan
from rfdistill.correction.budget import Budget, format_duration, measure_image_times, plan_budget
from rfdistill.correction.context import Candidate, SearchContext
from rfdistill.correction.control import train_control
from rfdistill.correction.curve import score_teacher_curve
from rfdistill.correction.own_features import OWN_FEATURES
from rfdistill.correction.sampler_search import search_samplers
from rfdistill.errors import require
from rfdistill.evaluation.copying import measure_copying
from rfdistill.flow.sampling import Sampling
from rfdistill.models.formats import folders
from rfdistill.models.network import Network
from rfdistill.results.details import CommandDetails, Confirmation, ImproveDetails, StageCost
from rfdistill.results.files import RUN_MANIFEST, Results
from rfdistill.results.methods import BEST_SAMPLER, single_network_method
from rfdistill.results.selection import group_rows
from rfdistill.runs.finish import finish_run
from rfdistill.runs.inputs import RunInputs
from rfdistill.runs.job import Job
from rfdistill.runs.lifecycle import Run, launch_run
from rfdistill.runs.outcome import Outcome
from rfdistill.runs.scoring import Scorer
from rfdistill.runs.teacher import EARLY_SNAPSHOT, load_or_train_teacher
from rfdistill.runtime import ranks
from rfdistill.settings.experiment import ExperimentSettings
from rfdistill.settings.improve import ImproveSettings

log = logging.getLogger(__name__)


def main(job: Job, settings: ExperimentSettings) -> None:
    launch_run(job, settings, recipe, check)


def check(settings: ExperimentSettings, inputs: RunInputs) -> None:
    own, asked = _own(settings), inputs.samplings[0]
    require(
        len(settings.eval.sampler or ()) < 2 and not asked.adaptive,
        "improve makes a model for one sampler with a fixed number of calls: leave eval.sampler unset, or give one "
        "that is not dopri5. rfdistill evaluate scores others afterwards.",
    )
    names = plan.select_corrections(own, asked, settings.eval.sampler is None)
    if passes := own.passes_or_seconds[0]:
        plan.check_budget(own, Budget.from_passes(own, asked.calls, passes), asked, names)
    if (early := _given_early(settings, inputs)) is not None:
        require(
            early.is_conditional == inputs.teacher.is_conditional,
            "Only one of improve.early and the teacher takes labels: give an earlier checkpoint of that teacher.",
        )
    require(
        early is not None or not inputs.is_teacher_loaded or own.directions != [EARLY_SNAPSHOT],
        "The only direction is early, and there is no early checkpoint: set improve.early=PATH.",
    )
    if len(inputs.splits.validation) < 2 * confirm.MIN_CONFIRM_IMAGES and not own.earlier:
        log.warning(
            "No gain can be confirmed on %d validation images: that takes %d or more, and a small gain far more. "
            "Add images, or raise data.validation.",
            *(len(inputs.splits.validation), 2 * confirm.MIN_CONFIRM_IMAGES),
        )


def recipe(run: Run) -> None:
    ranks.run_on_rank_zero(lambda: migrate_improve_records(run.directory.path / "stages"))
    finish_run(run, partial(_improve, run), partial(_with_copying_and_curve, run))


def _improve(run: Run) -> Outcome:
    settings, own, asked = run.settings, _own(run.settings), run.inputs.samplings[0]
    free = settings.eval.sampler is None
    load_or_train_teacher(run.inputs, settings.teacher, run.streams.training_stream("teacher"), run.networks)
    names = plan.select_corrections(own, asked, free)
    if "directions" in names and (early := _given_early(settings, run.inputs)) is not None:
        run.networks.load_or_create(EARLY_SNAPSHOT, lambda: early)
    bench = _bench(run, names)
    judges = [name for name in run.inputs.features if name != bench.features] or run.inputs.features
    log.info(
        "Budget: %s forward passes for %s, which should take about %s.%s",
        *(f"{bench.budget.passes:,}", ", ".join(names), format_duration(bench.budget.seconds)),
        " The control takes as long again, and then comes the scoring." if own.control else " Then comes the scoring.",
    )

    samplers = search_samplers(bench, asked, judges, [bench.features], "search sampler")
    baseline, first = (samplers.best, samplers.best_in(bench.features)) if free else (asked, asked)
    teacher = Candidate(
        "teacher", bench.teacher.with_precision(bench.precision), first, samplers.scores[first][bench.features]
    )
    if own.earlier:  # its trials were compared with this one
        teacher = bench.score_candidate("teacher", teacher.network, first)
    else:
        bench.log_trial("teacher", teacher.score)

    best = current = teacher
    for index, name in enumerate(names):
        correction = plan.CORRECTIONS[name]
        left = bench.budget.passes - bench.spent_passes - plan.reserved_passes(bench.budget, asked, len(names) - index)
        current = correction.correct(
            bench, current, asked, round(left * (correction.share if names[index + 1 :] else 1))
        )
        # The search has few samples, so it only rules out a clear step back. The confirmation decides.
        if best is teacher or not (current.score - best.score).is_significantly_positive:
            best = current

    # As it will be saved, since a checkpoint in half precision could round the gain away.
    network = best.network.round_as_exported()
    confirmation = None if best is teacher else _confirm(bench, baseline, network, best.sampling, judges)
    accepted = bool(confirmation and confirmation.accepted)
    if accepted:
        run.networks.load_or_create("improved", lambda: network)
    methods = [
        single_network_method("teacher"),
        single_network_method(BEST_SAMPLER, "teacher", sampling=samplers.best),
        single_network_method("improved", sampling=best.sampling)
        if accepted
        else single_network_method("improved", "teacher", sampling=baseline),
    ]
    if own.control:
        train_control(bench, "finetune")
        methods.append(single_network_method("finetune", sampling=baseline))

    details = ImproveDetails(
        features=bench.features,
        accepted=accepted,
        candidate=None if best is teacher else best.name,
        xi=bench.xi,
        confirmation=confirmation,
        trials=bench.trials,
        costs=[
            StageCost(
                stage=stage, passes=sum(bill.passes for bill in bills), seconds=sum(bill.seconds for bill in bills)
            )
            for (stage,), bills in group_rows(bench.costs, "stage").items()
        ],
        budget=bench.budget.passes,
        corrections=names,
        judges=judges,
        sampler_fixed=not free,
        samplers=samplers.to_trials(),
    )
    return Outcome(methods=methods, exported="improved", details=CommandDetails(improve=details), tuned=accepted)


def _own(settings: ExperimentSettings) -> ImproveSettings:
    assert settings.improve is not None
    return settings.improve


def _bench(run: Run, names: list[str]) -> SearchContext:
    own, asked, teacher = _own(run.settings), run.inputs.samplings[0], run.networks.load("teacher")

    def budget() -> Budget:
        batch = (
            run.streams.training_stream("pace", batch_size=own.batch_size)
            .batch(0)
            .split(run.settings.trainer.accumulate)[0]
        )
        pace = measure_image_times(
            teacher.with_precision(run.networks.choose_precision(0)),
            batch.to(run.device),
            run.evaluator,
            run.inputs.features,
        )
        found = plan_budget(
            own, asked.calls, plan.total_passes(own, asked, names), ranks.run_on_rank_zero(lambda: pace)
        )
        plan.check_budget(own, found, asked, names)
        return found

    features = own.features or (run.inputs.features[0] if own.earlier else OWN_FEATURES)
    stored = run.directory.run_stage("budget", Budget, budget)  # so that a time means the same passes after a restart
    return SearchContext(
        own, stored, teacher, features, run.networks, run.streams, run.evaluator, run.inputs.splits.validation
    )


def _confirm(
    bench: SearchContext, baseline: Sampling, network: Network, sampling: Sampling, judges: list[str]
) -> Confirmation:
    before, after = (
        bench.estimate_fds(
            "confirm",
            field,
            bench.streams.sample_request("confirm", bench.budget.confirm_samples, way),
            judges,
            bench.confirm_split,
        )
        for field, way in ((bench.teacher.with_precision(bench.precision), baseline), (network, sampling))
    )
    found = confirm.confirm_gain(before, after, len(bench.validation_images))
    log.info(
        "On %d other validation images, FD is %.2f ± %.2f of the teacher's.",
        found.images,
        found.gain,
        found.gain_stderr,
    )
    return found


def _with_copying_and_curve(run: Run, scoring: Scorer, results: Results) -> Results:
    """What needs the test samples: how near they lie to training images, and the teacher at other numbers of calls."""
    details, asked, splits = results.improve, run.inputs.samplings[0], run.inputs.splits
    assert details is not None
    if details.judges is None:  # an earlier release finished its stages
        return results
    shown = results.headline_rows()
    samples = ranks.run_on_rank_zero(
        lambda: {name: scoring.load_samples(name, shown[name].sampling) for name in (BEST_SAMPLER, "improved")}
    )
    copying = ranks.run_on_rank_zero(lambda: measure_copying(samples, splits.train, splits.test, run.device))

    wanted = _own(run.settings).curve
    if wanted is None:
        wanted = [2 * asked.calls if asked.nfe <= 8 else asked.calls // 2]
    curve = score_teacher_curve(_bench(run, []), scoring, asked, wanted, details.judges, shown["improved"].sampling)
    return results.model_copy(update={"improve": details.model_copy(update={"copying": copying, "curve": curve})})


def _given_early(settings: ExperimentSettings, inputs: RunInputs) -> Network | None:
    """`improve.early`, or else the snapshot in the run directory that `teacher.path` points into."""
    path, teacher = _own(settings).early, inputs.teacher
    if path is None and settings.teacher.path is not None:
        folder = Path(settings.teacher.path)
        snapshot = folder.parent / "checkpoints" / EARLY_SNAPSHOT
        if folder.name == "teacher" and (folder.parent / RUN_MANIFEST).exists() and snapshot.exists():
            path = str(snapshot)
    if path is None:
        return None
    early = folders.load_network(Path(path), settings.teacher.source).with_convention_of(teacher)
    return early.bind_input(inputs.encoded_splits.train.shape, len(inputs.splits.classes or ()))
