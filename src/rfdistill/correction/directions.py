"""Directions: step away from students that repeat the teacher's real errors, only more so.

Stepping away from a weaker model is autoguidance (Karras et al., arXiv 2406.02507); stepping away from a
self-trained one in the weights is Neon (Alemohammad et al., arXiv 2510.03597).
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch

from rfdistill.correction.budget import TRAINING_PASSES, Budget
from rfdistill.correction.context import Candidate, SearchContext
from rfdistill.data.images import ImageSet
from rfdistill.distill.flow_module import FlowModule
from rfdistill.evaluation.evaluator import gather_batches
from rfdistill.evaluation.uncertainty import Estimate
from rfdistill.flow.fields import FieldWeights, VelocityField, WeightedSum
from rfdistill.flow.sampling import Sampling
from rfdistill.mixing.search import best_xi, line_search
from rfdistill.models.network import Network, extrapolate_weights
from rfdistill.results.details import SearchTrial
from rfdistill.runs.teacher import EARLY_SNAPSHOT
from rfdistill.runtime import ranks
from rfdistill.settings.improve import DIRECTIONS, ImproveSettings
from rfdistill.settings.recipe import TrainingRecipe
from rfdistill.storage import atomic

log = logging.getLogger(__name__)

_WORTH_A_STEP = 0.98  # of the FD. A smaller gain on the search's own noise is likely to be luck.


def fit_student(
    bench: SearchContext,
    name: str,
    start: Network,
    recipe: TrainingRecipe,
    towards: VelocityField | None = None,
    images: ImageSet | None = None,
    afresh: bool = False,
) -> Network:
    """Fit `start` to the field `towards`, or else to the true velocities of `images`."""
    stream = bench.streams.training_stream(name, images, bench.settings.batch_size)
    options = replace(recipe, lr=bench.scale_adam_lr(recipe.lr, start)).as_kwargs()
    passes = recipe.steps * stream.batch_size * (TRAINING_PASSES + (towards.calls if towards else 0))
    return bench.train(
        name,
        lambda: FlowModule(
            start.with_precision(bench.precision).clone(), towards, seed=stream.key, afresh=afresh, **options
        ),
        stream,
        passes,
    )


def _early(bench: SearchContext, teacher: Candidate) -> Network | None:
    return (
        bench.networks.load(EARLY_SNAPSHOT).with_precision(bench.precision)
        if bench.networks.has(EARLY_SNAPSHOT)
        else None
    )


def _short(bench: SearchContext, teacher: Candidate) -> Network:
    start = teacher.network.reinitialize((bench.streams.seed, "short"))
    return fit_student(bench, "short", start, bench.settings.short, towards=teacher.network, afresh=True)


def _self_sample(bench: SearchContext, teacher: Candidate) -> Network:
    directory, space = bench.networks.directory, bench.evaluator.space
    draw = bench.streams.sample_request("own", bench.settings.own_samples, teacher.sampling)
    path = directory.stage_file("own_samples", "pt")

    def generate(record: str) -> None:
        if not directory.has_file(path):
            log.info("Sampling %d images from the teacher", draw.count)
            samples = gather_batches(
                [space.to_stored(x).cpu() for x in bench.evaluator.iter_samples(teacher.network, draw)]
            )
            ranks.run_on_rank_zero(lambda: atomic.write_tensors(path, samples))

    bench.track_cost("sample the teacher", draw.count * draw.sampling.calls, generate)
    labels = None if draw.labels is None else draw.labels.numpy()
    images = space.as_points(ImageSet.from_arrays(torch.load(path, weights_only=True).numpy(), labels))
    return fit_student(bench, "self_sample", teacher.network, bench.settings.self_sample, images=images)


@dataclass(frozen=True)
class _Direction:
    """`student` gives None when the direction is not to be had.

    `in_weights`: the student is so close to the teacher that mixing their weights mixes their outputs.
    """

    student: Callable[[SearchContext, Candidate], Network | None]
    in_weights: bool = False


_DIRECTIONS = {"early": _Direction(_early), "short": _Direction(_short), "self_sample": _Direction(_self_sample, True)}


def required_passes(settings: ImproveSettings, budget: Budget, calls: int) -> int:
    """At most: their own recipes set their sizes."""
    names = settings.directions or DIRECTIONS
    mixed = sum(not _DIRECTIONS[name].in_weights for name in set(names))
    steps = {
        "short": settings.short.steps * (TRAINING_PASSES + 1),
        "self_sample": settings.self_sample.steps * TRAINING_PASSES,
    }
    folding = settings.fold.steps * (TRAINING_PASSES + 1 + mixed) * bool(mixed)
    trials = settings.search_trials * (sum(range(2, mixed + 2)) + ("self_sample" in names)) + 2
    sampled = trials * budget.search_samples * (calls + 1) + settings.own_samples * calls * ("self_sample" in names)
    return settings.batch_size * (sum(steps.get(name, 0) for name in set(names)) + folding) + sampled


def search_directions(bench: SearchContext, start: Candidate, asked: Sampling, passes: int) -> Candidate:
    """Search each direction, turn what helps into single networks, and average those."""
    candidates = [*_folded(bench, start), *_stepped(bench, start)]
    if len(candidates) < 2:
        return next(iter(candidates), start)
    # They mend the same errors, so adding their steps would overshoot. Their mean keeps what they share and
    # halves what is peculiar to each, which is also the part least likely to carry over to other features.
    best = min(candidates, key=lambda candidate: candidate.score.value)
    steps = [(1 / len(candidates), candidate.network) for candidate in candidates]
    mean = bench.score_candidate("average", extrapolate_weights(start.network, *steps), start.sampling)
    noise = best.score.samples - mean.score.samples
    return best if Estimate(best.score.value - mean.score.value, noise, 0 * noise).is_significantly_negative else mean


def _students(bench: SearchContext, teacher: Candidate, in_weights: bool) -> dict[str, Network]:
    names = [
        name
        for name in dict.fromkeys(bench.settings.directions or DIRECTIONS)
        if _DIRECTIONS[name].in_weights == in_weights
    ]
    return {name: student for name in names if (student := _DIRECTIONS[name].student(bench, teacher)) is not None}


def _along(
    bench: SearchContext, name: str, at: Callable[[float], VelocityField], sampling: Sampling, start: Estimate
) -> tuple[float, Estimate]:
    """The best ξ for the fields `at(ξ)`, and its score. `start` is the score of `at(0)`."""
    scores = {0.0: start}
    bench.trials.append(SearchTrial(search=name, xi=0.0, fd=start.value))

    def fd(xi: float) -> float:
        if xi not in scores:
            scores[xi] = bench.run_trial(name, at(xi), sampling, xi)
        return scores[xi].value

    best = best_xi(line_search(fd, bench.settings.search_trials))
    xi = bench.xi[name] = best if fd(best) < _WORTH_A_STEP * start.value else 0.0
    return xi, scores[xi]


def _folded(bench: SearchContext, teacher: Candidate) -> list[Candidate]:
    """One network distilled from the best v + Σ ξ_k(v_k − v), if it beats the teacher."""
    students, score = _students(bench, teacher, in_weights=False), teacher.score
    steps: dict[str, float] = {}

    def mixture(name: str | None = None, xi: float = 0.0) -> VelocityField:
        taken = {**steps, **({name: xi} if name else {})}
        weights: FieldWeights = {"teacher": [1 - sum(taken.values())], **{k: [step] for k, step in taken.items()}}
        return WeightedSum(weights, {"teacher": teacher.network, **students})

    for name in students:
        xi, score = _along(bench, name, partial(mixture, name), teacher.sampling, score)
        if xi:
            steps[name] = xi
    if not steps:
        return []
    network = fit_student(bench, "folded", teacher.network, bench.settings.fold, mixture())
    folded = bench.score_candidate("folded", network, teacher.sampling)
    return [folded] if folded.score.value < teacher.score.value else []


def _stepped(bench: SearchContext, teacher: Candidate) -> list[Candidate]:
    """The best step in the weights for each direction that has one."""

    def step(student: Network, xi: float) -> Network:
        return extrapolate_weights(teacher.network, (xi, student))

    candidates = []
    for name, student in _students(bench, teacher, in_weights=True).items():
        xi, score = _along(bench, name, partial(step, student), teacher.sampling, teacher.score)
        if xi:
            candidates.append(Candidate(name, step(student, xi), teacher.sampling, score))
    return candidates
