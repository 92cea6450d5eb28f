"""Search each direction, turn what helps into single networks, average those, and confirm the result."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from rfdistill.flow.fields import Combination, Field, Weights
from rfdistill.mixing.search import best_of, line_search
from rfdistill.models.unet import UNetField, weight_step
from rfdistill.report.results import grouped
from rfdistill.workflow.improve.directions import DIRECTIONS
from rfdistill.workflow.improve.workbench import TRAINING_PASSES, Score, Workbench
from rfdistill.workflow.outcome import TEACHER, Method, Outcome
from rfdistill.workflow.session import Session
from rfdistill.workflow.teacher import obtain_teacher

log = logging.getLogger(__name__)

_WORTH_A_STEP = 0.98  # of the FD. A smaller gain on the search's own noise is likely to be luck.


@dataclass(frozen=True)
class Candidate:
    name: str
    network: UNetField
    score: Score


@dataclass
class Search:
    """Validation FDs, all on one draw of noise."""

    bench: Workbench
    trials: list[dict[str, Any]] = field(default_factory=list)
    chosen: dict[str, float] = field(default_factory=dict)

    def score(self, name: str, velocity: Field, xi: float | None = None) -> Score:
        bench = self.bench
        draw = bench.session.draw("search", bench.settings.search_samples, bench.nfe)
        score = bench.score(f"search {name}", velocity, draw)
        log.info("  %s: validation FD %.4g", name if xi is None else f"{name} at ξ = {xi:g}", score.fd)
        self.trials.append({"search": name, "xi": xi, "fd": score.fd})
        bench.session.tracker.log("search", len(self.trials), {"xi": xi, "fd": score.fd})
        return score

    def candidate(self, name: str, network: UNetField) -> Candidate:
        return Candidate(name, network, self.score(name, network))

    def along(self, name: str, at: Callable[[float], Field], start: Score) -> tuple[float, Score]:
        """The best ξ for the fields `at(ξ)`, and its score. `start` is the score of `at(0)`."""
        scores = {0.0: start}
        self.trials.append({"search": name, "xi": 0.0, "fd": start.fd})

        def fd(xi: float) -> float:
            if xi not in scores:
                scores[xi] = self.score(name, at(xi), xi)
            return scores[xi].fd

        best = best_of(line_search(fd, self.bench.settings.search_trials))
        xi = self.chosen[name] = best if fd(best) < _WORTH_A_STEP * start.fd else 0.0
        return xi, scores[xi]


def improve(session: Session) -> Outcome:
    assert session.settings.improve is not None
    bench = Workbench(session, session.settings.improve, obtain_teacher(session))
    search = Search(bench)
    teacher = search.candidate("teacher", bench.teacher.at(bench.speed))
    candidates = [*_folded(search, teacher), *_stepped(search, teacher)]
    best = _combined(search, teacher, candidates) if candidates else None
    confirmation = best and _confirm(bench, teacher.network, best.network)
    accepted = bool(confirmation and confirmation["accepted"])

    improved = replace(TEACHER, name="improved")
    if best and accepted:
        session.network("improved", lambda: best.network)
        improved = Method("improved", {"improved": [1.0]})
    methods = [TEACHER, improved, *([_control(bench)] if bench.settings.control else [])]
    costs = [
        {"stage": stage, **{key: sum(bill[key] for bill in bills) for key in ("passes", "seconds")}}
        for (stage,), bills in grouped(bench.costs, "stage").items()
    ]
    details = {
        "features": bench.features,
        "accepted": accepted,
        "candidate": best and best.name,
        "xi": search.chosen,
        "confirmation": confirmation,
        "trials": search.trials,
        "costs": costs,
    }
    return Outcome(methods, "improved", {"improve": details})


def _students(bench: Workbench, in_weights: bool) -> dict[str, UNetField]:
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

    def step(student: UNetField, xi: float) -> UNetField:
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


def _confirm(bench: Workbench, teacher: Field, candidate: Field) -> dict[str, Any]:
    """On noise that the search never saw, since the search's best is also its luckiest."""
    draw = bench.session.draw("confirm", bench.settings.confirm_samples, bench.nfe)
    before, after = (bench.score("confirm", velocity, draw) for velocity in (teacher, candidate))
    stderr = after.stderr_against(before)
    log.info("On fresh noise the validation FD goes from %.4g to %.4g (± %.2g)", before.fd, after.fd, stderr)
    return {
        "teacher_fd": before.fd,
        "fd": after.fd,
        "fd_change_stderr": stderr,
        "accepted": after.clearly_beats(before),
    }


def _control(bench: Workbench) -> Method:
    """The teacher trained on, on real images, for all the compute that was spent so far, search included."""
    batch_size = bench.session.settings.trainer.batch_size
    steps = max(1, round(sum(bill["passes"] for bill in bench.costs) / (TRAINING_PASSES * batch_size)))
    bench.train("finetune", bench.teacher, replace(bench.settings.fold, steps=steps), batch_size=batch_size)
    return Method("finetune", {"finetune": [1.0]})
