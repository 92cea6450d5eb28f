"""`improve`: a better network of the same size, from a teacher that nobody damaged, against the best free sampler."""

import logging
from functools import partial
from pathlib import Path

from rfdistill.correction import plan, verdict
from rfdistill.correction.budget import Budget, measure_pace, minutes, paced
from rfdistill.correction.control import trained_on
from rfdistill.correction.curve import teacher_curve
from rfdistill.correction.free_sampler import search_samplers
from rfdistill.correction.own_features import OWN
from rfdistill.correction.workbench import Candidate, Workbench
from rfdistill.errors import require
from rfdistill.evaluation.copying import closeness
from rfdistill.flow.sampling import Sampling
from rfdistill.models import folders
from rfdistill.models.network import Network
from rfdistill.results.details import Confirmation, Cost, Details, ImproveDetails
from rfdistill.results.files import RUN_MANIFEST, Results
from rfdistill.results.selection import grouped
from rfdistill.runs.conclude import conclude
from rfdistill.runs.inputs import Inputs
from rfdistill.runs.job import Job
from rfdistill.runs.migrations import name_improve_records
from rfdistill.runs.opening import Run, start
from rfdistill.runs.outcome import BEST_SAMPLER, Outcome, alone
from rfdistill.runs.scoring import Scoring
from rfdistill.runs.teacher import EARLY, obtain_teacher
from rfdistill.runtime import ranks
from rfdistill.settings.experiment import Experiment
from rfdistill.settings.improve import ImproveSettings

log = logging.getLogger(__name__)


def main(job: Job, settings: Experiment) -> None:
    start(job, settings, recipe, check)


def check(settings: Experiment, inputs: Inputs) -> None:
    own, asked = _own(settings), inputs.samplings[0]
    require(
        len(settings.eval.sampler or ()) < 2 and not asked.adaptive,
        "improve makes a model for one sampler with a fixed number of calls: leave eval.sampler unset, or give one "
        "that is not dopri5. rfdistill evaluate scores others afterwards.",
    )
    names = plan.chosen(own, asked, settings.eval.sampler is None)
    if passes := own.passes_or_seconds[0]:
        plan.check(own, Budget.from_passes(own, asked.calls, passes), asked, names)
    if (early := _given_early(settings, inputs)) is not None:
        require(
            early.is_conditional == inputs.teacher.is_conditional,
            "Only one of improve.early and the teacher takes labels: give an earlier checkpoint of that teacher.",
        )
    require(
        early is not None or not inputs.is_teacher_loaded or own.directions != [EARLY],
        "The only direction is early, and there is no early checkpoint: set improve.early=PATH.",
    )
    if len(inputs.splits.validation) < 2 * verdict.FEWEST and not own.earlier:
        log.warning(
            "No gain can be confirmed on %d validation images: that takes %d or more, and a small gain far more. "
            "Add images, or raise data.validation.",
            *(len(inputs.splits.validation), 2 * verdict.FEWEST),
        )


def recipe(run: Run) -> None:
    ranks.first(lambda: name_improve_records(run.directory.path / "stages"))
    conclude(run, partial(_improve, run), partial(_with_copying_and_curve, run))


def _improve(run: Run) -> Outcome:
    settings, own, asked = run.settings, _own(run.settings), run.inputs.samplings[0]
    free = settings.eval.sampler is None
    obtain_teacher(run.inputs, settings.teacher, run.streams.training_stream("teacher"), run.networks)
    names = plan.chosen(own, asked, free)
    if "directions" in names and (early := _given_early(settings, run.inputs)) is not None:
        run.networks.load_or_create(EARLY, lambda: early)
    bench = _bench(run, names)
    judges = [name for name in run.inputs.features if name != bench.features] or run.inputs.features
    log.info(
        "Budget: %s forward passes for %s, which should take about %s.%s",
        *(f"{bench.budget.passes:,}", ", ".join(names), minutes(bench.budget.seconds)),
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
        left = bench.budget.passes - bench.spent_passes - plan.reserved(bench.budget, asked, len(names) - index)
        current = correction.correct(
            bench, current, asked, round(left * (correction.share if names[index + 1 :] else 1))
        )
        # The search has few samples, so it only rules out a clear step back. The confirmation decides.
        if best is teacher or not (current.score - best.score).is_significantly_positive:
            best = current

    # As it will be saved, since a checkpoint in half precision could round the gain away.
    network = best.network.with_module(best.network.adapter.round_as_exported(best.network.module))
    confirmation = None if best is teacher else _confirm(bench, baseline, network, best.sampling, judges)
    accepted = bool(confirmation and confirmation.accepted)
    if accepted:
        run.networks.load_or_create("improved", lambda: network)
    methods = [
        alone("teacher"),
        alone(BEST_SAMPLER, "teacher", sampling=samplers.best),
        alone("improved", sampling=best.sampling) if accepted else alone("improved", "teacher", sampling=baseline),
    ]
    if own.control:
        trained_on(bench, "finetune")
        methods.append(alone("finetune", sampling=baseline))

    details = ImproveDetails(
        features=bench.features,
        accepted=accepted,
        candidate=None if best is teacher else best.name,
        xi=bench.xi,
        confirmation=confirmation,
        trials=bench.trials,
        costs=[
            Cost(stage=stage, passes=sum(bill.passes for bill in bills), seconds=sum(bill.seconds for bill in bills))
            for (stage,), bills in grouped(bench.costs, "stage").items()
        ],
        budget=bench.budget.passes,
        corrections=names,
        judges=judges,
        sampler_fixed=not free,
        samplers=samplers.to_trials(),
    )
    return Outcome(methods=methods, exported="improved", details=Details(improve=details), tuned=accepted)


def _own(settings: Experiment) -> ImproveSettings:
    assert settings.improve is not None
    return settings.improve


def _bench(run: Run, names: list[str]) -> Workbench:
    own, asked, teacher = _own(run.settings), run.inputs.samplings[0], run.networks.load("teacher")

    def budget() -> Budget:
        batch = (
            run.streams.training_stream("pace", batch_size=own.batch_size)
            .batch(0)
            .split(run.settings.trainer.accumulate)[0]
        )
        pace = measure_pace(
            teacher.with_precision(run.networks.choose_precision(0)),
            batch.to(run.device),
            run.evaluator,
            run.inputs.features,
        )
        found = paced(own, asked.calls, plan.passes_for(own, asked, names), ranks.first(lambda: pace))
        plan.check(own, found, asked, names)
        return found

    features = own.features or (run.inputs.features[0] if own.earlier else OWN)
    stored = run.directory.run_stage("budget", Budget, budget)  # so that a time means the same passes after a restart
    return Workbench(
        own, stored, teacher, features, run.networks, run.streams, run.evaluator, run.inputs.splits.validation
    )


def _confirm(
    bench: Workbench, baseline: Sampling, network: Network, sampling: Sampling, judges: list[str]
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
    found = verdict.confirmation(before, after, len(bench.validation_images))
    log.info(
        "On %d other validation images, FD is %.2f ± %.2f of the teacher's.",
        found.images,
        found.gain,
        found.gain_stderr,
    )
    return found


def _with_copying_and_curve(run: Run, scoring: Scoring, results: Results) -> Results:
    """What needs the test samples: how near they lie to training images, and the teacher at other numbers of calls."""
    details, asked, splits = results.improve, run.inputs.samplings[0], run.inputs.splits
    assert details is not None
    if details.judges is None:  # an earlier release finished its stages
        return results
    shown = results.headline_rows()
    samples = ranks.first(
        lambda: {name: scoring.load_samples(name, shown[name].sampling) for name in (BEST_SAMPLER, "improved")}
    )
    copying = ranks.first(lambda: closeness(samples, splits.train, splits.test, run.device))

    wanted = _own(run.settings).curve
    if wanted is None:
        wanted = [2 * asked.calls if asked.nfe <= 8 else asked.calls // 2]
    curve = teacher_curve(_bench(run, []), scoring, asked, wanted, details.judges, shown["improved"].sampling)
    return results.model_copy(update={"improve": details.model_copy(update={"copying": copying, "curve": curve})})


def _given_early(settings: Experiment, inputs: Inputs) -> Network | None:
    """`improve.early`, or else the snapshot in the run directory that `teacher.path` points into."""
    path, teacher = _own(settings).early, inputs.teacher
    if path is None and settings.teacher.path is not None:
        folder = Path(settings.teacher.path)
        snapshot = folder.parent / "checkpoints" / EARLY
        if folder.name == "teacher" and (folder.parent / RUN_MANIFEST).exists() and snapshot.exists():
            path = str(snapshot)
    if path is None:
        return None
    early = folders.load(Path(path), settings.teacher.source).with_convention(teacher.convention)
    return early.bind_input(inputs.encoded_splits.train.shape, len(inputs.splits.classes or ()))
