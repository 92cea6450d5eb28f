"""Search each direction, turn what helps into single networks, average those, and confirm the result."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from rfdistill.correction.directions import DIRECTIONS, check_directions, given_early
from rfdistill.correction.workbench import TRAINING_PASSES, Score, Workbench
from rfdistill.flow.fields import Combination, Field, Weights
from rfdistill.mixing.search import best_of, line_search
from rfdistill.models.network import Network, weight_step
from rfdistill.results.details import Confirmation, Cost, Details, ImproveDetails, Trial
from rfdistill.results.selection import grouped
from rfdistill.runs.conclude import conclude
from rfdistill.runs.job import Job
from rfdistill.runs.migrations import name_improve_records
from rfdistill.runs.opening import Run, start
from rfdistill.runs.outcome import Method, Outcome, alone
from rfdistill.runs.teacher import EARLY, obtain_teacher
from rfdistill.runtime import ranks
from rfdistill.settings.experiment import Experiment

log = logging.getLogger(__name__)

_WORTH_A_STEP = 0.98  # of the FD. A smaller gain on the search's own noise is likely to be luck.


@dataclass(frozen=True)
class Candidate:
    name: str
    network: Network
    score: Score


@dataclass
class Search:
    """Validation FDs, all on one draw of noise."""

    bench: Workbench
    trials: list[Trial] = field(default_factory=list)
    chosen: dict[str, float] = field(default_factory=dict)

    def score(self, name: str, velocity: Field, xi: float | None = None) -> Score:
        bench = self.bench
        draw = bench.draws.noise("search", bench.settings.search_samples, bench.sampling)
        score = bench.score(f"search {name}", velocity, draw)
        log.info("  %s: validation FD %.4g", name if xi is None else f"{name} at ξ = {xi:g}", score.fd)
        self.trials.append(Trial(search=name, xi=xi, fd=score.fd))
        bench.networks.fitter.tracker.log("search", len(self.trials), {"xi": xi, "fd": score.fd})
        return score

    def candidate(self, name: str, network: Network) -> Candidate:
        return Candidate(name, network, self.score(name, network))

    def along(self, name: str, at: Callable[[float], Field], start: Score) -> tuple[float, Score]:
        """The best ξ for the fields `at(ξ)`, and its score. `start` is the score of `at(0)`."""
        scores = {0.0: start}
        self.trials.append(Trial(search=name, xi=0.0, fd=start.fd))

        def fd(xi: float) -> float:
            if xi not in scores:
                scores[xi] = self.score(name, at(xi), xi)
            return scores[xi].fd

        best = best_of(line_search(fd, self.bench.settings.search_trials))
        xi = self.chosen[name] = best if fd(best) < _WORTH_A_STEP * start.fd else 0.0
        return xi, scores[xi]


def main(job: Job, settings: Experiment) -> None:
    start(job, settings, _recipe, check_directions)


def _recipe(run: Run) -> None:
    ranks.first(lambda: name_improve_records(run.directory.path / "stages"))
    conclude(run, partial(_improve, run))


def _improve(run: Run) -> Outcome:
    settings = run.settings
    assert settings.improve is not None
    base = obtain_teacher(run.inputs, settings.teacher, run.draws.stream("teacher"), run.networks)
    if (early := given_early(settings, base)) is not None:
        run.networks.obtain(EARLY, lambda: early)
    features, sampling = run.inputs.features[0], run.inputs.samplings[0]
    bench = Workbench(settings.improve, base, features, sampling, run.networks, run.draws, run.judge)
    search = Search(bench)
    teacher = search.candidate("teacher", bench.teacher.at(bench.speed))
    candidates = [*_folded(search, teacher), *_stepped(search, teacher)]
    best = _combined(search, teacher, candidates) if candidates else None
    confirmation = _confirm(bench, teacher.network, best.network) if best else None
    accepted = bool(confirmation and confirmation.accepted)

    if best and accepted:
        run.networks.obtain("improved", lambda: best.network)
    improved = alone("improved", "improved" if accepted else "teacher")
    methods = [alone("teacher"), improved, *([_control(bench)] if bench.settings.control else [])]
    costs = [
        Cost(stage=stage, passes=sum(bill.passes for bill in bills), seconds=sum(bill.seconds for bill in bills))
        for (stage,), bills in grouped(bench.costs, "stage").items()
    ]
    details = ImproveDetails(
        features=bench.features,
        accepted=accepted,
        candidate=best.name if best else None,
        xi=search.chosen,
        confirmation=confirmation,
        trials=search.trials,
        costs=costs,
    )
    return Outcome(methods=methods, exported="improved", details=Details(improve=details))


def _students(bench: Workbench, in_weights: bool) -> dict[str, Network]:
    names = [name for name in dict.fromkeys(bench.settings.directions) if DIRECTIONS[name].in_weights == in_weights]
    return {name: student for name in names if (student := DIRECTIONS[name].student(bench)) is not None}


def _folded(search: Search, teacher: Candidate) -> list[Candidate]:
    """One network distilled from the best v + Σ ξ_k(v_k − v), if it beats the teacher."""
    bench, score = search.bench, teacher.score
    students = _students(bench, in_weights=False)
    steps: dict[str, float] = {}

    def mixture(name: str | None = None, xi: float = 0.0) -> Field:
        taken = {**steps, **({name: xi} if name else {})}
        weights: Weights = {"teacher": [1 - sum(taken.values())], **{k: [step] for k, step in taken.items()}}
        return Combination(weights, {"teacher": teacher.network, **students})

    for name in students:
        xi, score = search.along(name, partial(mixture, name), score)
        if xi:
            steps[name] = xi
    if not steps:
        return []
    folded = search.candidate("folded", bench.train("folded", teacher.network, bench.settings.fold, mixture()))
    return [folded] if folded.score.fd < teacher.score.fd else []


def _stepped(search: Search, teacher: Candidate) -> list[Candidate]:
    """The best step in the weights for each direction that has one."""

    def step(student: Network, xi: float) -> Network:
        return weight_step(teacher.network, (xi, student))

    candidates = []
    for name, student in _students(search.bench, in_weights=True).items():
        xi, score = search.along(name, partial(step, student), teacher.score)
        if xi:
            candidates.append(Candidate(name, step(student, xi), score))
    return candidates


def _combined(search: Search, teacher: Candidate, candidates: list[Candidate]) -> Candidate:
    """The mean of the candidates' weights, unless one of them is clearly better.

    They mend the same errors, so adding their steps would overshoot. Their mean keeps what they share and
    halves what is peculiar to each, which is also the part least likely to carry over to other features.
    """
    best = min(candidates, key=lambda candidate: candidate.score.fd)
    if len(candidates) == 1:
        return best
    steps = [(1 / len(candidates), candidate.network) for candidate in candidates]
    mean = search.candidate("average", weight_step(teacher.network, *steps))
    return best if best.score.clearly_beats(mean.score) else mean


def _confirm(bench: Workbench, teacher: Field, candidate: Field) -> Confirmation:
    """On noise that the search never saw, since the search's best is also its luckiest."""
    draw = bench.draws.noise("confirm", bench.settings.confirm_samples, bench.sampling)
    before, after = (bench.score("confirm", velocity, draw) for velocity in (teacher, candidate))
    stderr = after.stderr_against(before)
    log.info("On fresh noise the validation FD goes from %.4g to %.4g (± %.2g)", before.fd, after.fd, stderr)
    return Confirmation(
        teacher_fd=before.fd, fd=after.fd, fd_change_stderr=stderr, accepted=after.clearly_beats(before)
    )


def _control(bench: Workbench) -> Method:
    """The teacher trained on, on real images, for all the compute that was spent so far, search included."""
    batch_size = bench.draws.training_batch
    steps = max(1, round(sum(bill.passes for bill in bench.costs) / (TRAINING_PASSES * batch_size)))
    bench.train("finetune", bench.teacher, replace(bench.settings.fold, steps=steps), batch_size=batch_size)
    return alone("finetune")
