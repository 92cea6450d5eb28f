"""Search in the outputs, fold into one network, search in the weights, confirm."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from rfdistill.evaluation.metrics import standard_error
from rfdistill.flow.fields import Combination, Field, Weights
from rfdistill.mixing.search import best_of, line_search
from rfdistill.models.unet import UNetField, weight_step
from rfdistill.report.results import grouped
from rfdistill.report.verdict import beyond_noise
from rfdistill.workflow.improve.directions import DIRECTIONS
from rfdistill.workflow.improve.workbench import TRAINING_PASSES, Workbench
from rfdistill.workflow.outcome import TEACHER, Method, Outcome
from rfdistill.workflow.session import Session
from rfdistill.workflow.teacher import obtain_teacher

log = logging.getLogger(__name__)

_WORTH_A_STEP = 0.98  # of the FD. A smaller gain on the search's own noise is likely to be luck.


@dataclass
class Search:
    """A greedy descent of the validation FD, on one draw of noise. `fd` is that of the best field so far."""

    bench: Workbench
    fd: float = 0.0
    trials: list[dict[str, Any]] = field(default_factory=list)
    chosen: dict[str, float] = field(default_factory=dict)

    def score(self, stage: str, velocity: Field) -> float:
        bench = self.bench
        return bench.score(stage, velocity, bench.session.draw("search", bench.settings.search_samples, bench.nfe))[0]

    def along(self, name: str, at: Callable[[float], Field]) -> float:
        """The best ξ for the fields `at(ξ)`, where `at(0)` is the best field so far."""

        def trial(xi: float) -> float:
            fd = self.score(f"search {name}", at(xi)) if xi else self.fd
            log.info("  %s at ξ = %g: validation FD %.4g", name, xi, fd)
            self.trials.append({"search": name, "xi": xi, "fd": fd})
            self.bench.session.tracker.log("search", len(self.trials), {"xi": xi, "fd": fd})
            return fd

        scores = line_search(trial, self.bench.settings.search_trials)
        xi = best_of(scores) if min(scores.values()) < _WORTH_A_STEP * self.fd else 0.0
        self.fd, self.chosen[name] = scores[xi], xi
        return xi


def improve(session: Session) -> Outcome:
    assert session.settings.improve is not None
    bench = Workbench(session, session.settings.improve, obtain_teacher(session))
    teacher = bench.teacher.at(bench.speed)
    search = Search(bench)
    search.fd = search.score("search the teacher", teacher)

    network = _fold(search, teacher)
    for name, student in _students(bench, in_weights=True).items():
        stepped = partial(weight_step, network, teacher, student)
        if xi := search.along(name, stepped):
            network = stepped(xi)

    confirmation = None if network is teacher else _confirm(bench, teacher, network)
    accepted = bool(confirmation and confirmation["accepted"])
    improved = replace(TEACHER, name="improved")
    if accepted:
        session.network("improved", lambda: network)
        improved = Method("improved", {"improved": [1.0]})
    methods = [TEACHER, improved, *([_control(bench)] if bench.settings.control else [])]
    costs = [
        {"stage": stage, **{key: sum(bill[key] for bill in bills) for key in ("passes", "seconds")}}
        for (stage,), bills in grouped(bench.costs, "stage").items()
    ]
    details = {
        **{"features": bench.features, "accepted": accepted, "xi": search.chosen},
        **{"confirmation": confirmation, "trials": search.trials, "costs": costs},
    }
    return Outcome(methods, "improved", {"improve": details})


def _students(bench: Workbench, in_weights: bool) -> dict[str, UNetField]:
    names = [name for name in dict.fromkeys(bench.settings.directions) if DIRECTIONS[name].in_weights == in_weights]
    return {name: student for name in names if (student := DIRECTIONS[name].student(bench)) is not None}


def _fold(search: Search, teacher: UNetField) -> UNetField:
    """One network distilled from the best v + Σ ξ_k(v_k − v), or the teacher if that is no better."""
    bench, teacher_fd = search.bench, search.fd
    students = _students(bench, in_weights=False)
    steps: dict[str, float] = {}

    def mixture(name: str | None = None, xi: float = 0.0) -> Field:
        taken = {**steps, **({name: xi} if name else {})}
        weights: Weights = {"teacher": [1 - sum(taken.values())], **{k: [step] for k, step in taken.items()}}
        return Combination(weights, {"teacher": teacher, **students})

    for name in students:
        if xi := search.along(name, partial(mixture, name)):
            steps[name] = xi
    if not steps:
        return teacher
    folded = bench.train("folded", teacher, bench.settings.fold, towards=mixture())
    search.fd = search.score("search the fold", folded)
    search.trials.append({"search": "folded", "xi": 0.0, "fd": search.fd})
    log.info("  the folded network: validation FD %.4g", search.fd)
    if search.fd < teacher_fd:
        return folded
    search.fd = teacher_fd
    search.chosen = dict.fromkeys(search.chosen, 0.0)
    return teacher


def _confirm(bench: Workbench, teacher: Field, candidate: Field) -> dict[str, Any]:
    """On noise that the search never saw, since the search's best is also its luckiest."""
    draw = bench.session.draw("confirm", bench.settings.confirm_samples, bench.nfe)
    (before, psi_before), (after, psi_after) = (bench.score("confirm", v, draw) for v in (teacher, candidate))
    stderr = standard_error(psi_after - psi_before)
    log.info("On fresh noise the validation FD goes from %.4g to %.4g (± %.2g)", before, after, stderr)
    accepted = after < before and beyond_noise(after - before, stderr)
    return {"teacher_fd": before, "fd": after, "fd_change_stderr": stderr, "accepted": accepted}


def _control(bench: Workbench) -> Method:
    """The teacher trained on, on real images, for all the compute that was spent so far, search included."""
    batch_size = bench.session.settings.trainer.batch_size
    steps = max(1, round(sum(bill["passes"] for bill in bench.costs) / (TRAINING_PASSES * batch_size)))
    bench.train("finetune", bench.teacher, replace(bench.settings.fold, steps=steps), batch_size=batch_size)
    return Method("finetune", {"finetune": [1.0]})
