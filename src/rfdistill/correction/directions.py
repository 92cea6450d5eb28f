"""The correction `directions`: extrapolate away from students that make the teacher's errors, only more so.

Each student v_k gives a direction, and a line search on FD chooses the step ξ in v + ξ(v_k − v).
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

# A step must bring the FD below this share of what it was. A smaller gain on the search's noise is likely to be luck.
_MAX_FD_RATIO = 0.98


def fit_student(
    context: SearchContext,
    name: str,
    start: Network,
    recipe: TrainingRecipe,
    target: VelocityField | None = None,
    images: ImageSet | None = None,
    from_scratch: bool = False,
) -> Network:
    """Train a copy of `start` to imitate the field `target`, or else on the true velocities, and store it as `name`.

    It trains on `images`, which default to the training split.
    """
    stream = context.streams.training_stream(name, images, context.settings.batch_size)
    options = replace(recipe, lr=context.scale_adam_lr(recipe.lr, start)).as_kwargs()
    passes = recipe.steps * stream.batch_size * (TRAINING_PASSES + (target.calls if target else 0))

    def build_module() -> FlowModule:
        network = start.with_precision(context.precision).clone()
        return FlowModule(network, target, seed=stream.key, afresh=from_scratch, **options)

    return context.train(name, build_module, stream, passes)


def _load_early_student(context: SearchContext, teacher: Candidate) -> Network | None:
    """Return the teacher's checkpoint from early in its training, or None if the run has none."""
    if not context.networks.has_network(EARLY_SNAPSHOT):
        return None
    return context.networks.load(EARLY_SNAPSHOT).with_precision(context.precision)


def _train_short_student(context: SearchContext, teacher: Candidate) -> Network:
    """Distil the teacher briefly into a newly initialised network of the same architecture."""
    start = teacher.network.reinitialize((context.streams.seed, "short"))
    return fit_student(context, "short", start, context.settings.short, target=teacher.network, from_scratch=True)


def _train_self_sample_student(context: SearchContext, teacher: Candidate) -> Network:
    """Generate samples from the teacher, and fine-tune a copy of it on them."""
    directory, space = context.networks.directory, context.evaluator.space
    request = context.streams.sample_request("own", context.settings.own_samples, teacher.sampling)
    path = directory.stage_path("own_samples", "pt")

    def sample_if_missing(record_name: str) -> None:
        """Generate the teacher's samples and save them, unless the run has them already."""
        if not directory.has_file(path):
            log.info("Sampling %d images from the teacher", request.count)
            batches = [space.to_stored(x).cpu() for x in context.evaluator.iter_samples(teacher.network, request)]
            samples = gather_batches(batches)
            ranks.run_on_rank_zero(lambda: atomic.write_tensors(path, samples))

    context.track_cost("sample the teacher", request.count * request.sampling.calls, sample_if_missing)
    labels = None if request.class_labels is None else request.class_labels.numpy()
    stored_samples = torch.load(path, weights_only=True).numpy()
    own = (
        request.examples.with_pixels(stored_samples)
        if request.examples
        else ImageSet.from_arrays(stored_samples, labels)
    )
    images = space.as_points(own)
    return fit_student(context, "self_sample", teacher.network, context.settings.self_sample, images=images)


@dataclass(frozen=True)
class _Direction:
    """One kind of student to extrapolate away from: how to get it, and whether to step in weights or in outputs.

    `build_student` returns None if that student is not available. `in_weights` says that the student is so close to
    the teacher that mixing their weights mixes their outputs.
    """

    build_student: Callable[[SearchContext, Candidate], Network | None]
    in_weights: bool = False


_DIRECTIONS = {
    "early": _Direction(_load_early_student),
    "short": _Direction(_train_short_student),
    "self_sample": _Direction(_train_self_sample_student, in_weights=True),
}


def required_passes(settings: ImproveSettings, budget: Budget, calls: int) -> int:
    """Return the most forward passes that the directions can cost, for a sampler of `calls` network calls.

    Their training recipes set that cost, and not a share of the budget.
    """
    names = set(settings.directions or DIRECTIONS)
    output_directions = sum(not _DIRECTIONS[name].in_weights for name in names)
    training_passes = 0  # for each image of a batch
    sampling_passes = 0
    # A trial along the k-th direction in outputs calls k + 1 networks.
    networks_called = sum(range(2, output_directions + 2))
    if "short" in names:
        training_passes += settings.short.steps * (TRAINING_PASSES + 1)
    if "self_sample" in names:
        training_passes += settings.self_sample.steps * TRAINING_PASSES
        sampling_passes += settings.own_samples * calls
        networks_called += 1
    if output_directions:
        training_passes += settings.fold.steps * (TRAINING_PASSES + 1 + output_directions)
    trials = settings.search_trials * networks_called + 2  # with those of the folded network and the average
    sampling_passes += trials * budget.search_samples * (calls + 1)
    return settings.batch_size * training_passes + sampling_passes


def search_directions(context: SearchContext, start: Candidate, requested: Sampling, passes: int) -> Candidate:
    """Extrapolate from `start` away from each weaker student, and return one network that holds the steps that help.

    Several such networks are averaged in their weights, unless the best is significantly better than that average.
    If no step lowers the FD, `start` is returned. `requested` and `passes` are not used.
    """
    candidates = [*_search_in_outputs(context, start), *_search_in_weights(context, start)]
    if len(candidates) < 2:
        return candidates[0] if candidates else start
    # They mend the same errors, so adding their steps would overshoot. Their mean keeps what they share and
    # halves what is peculiar to each, which is also the part least likely to carry over to other features.
    best = min(candidates, key=lambda candidate: candidate.score.value)
    steps = [(1 / len(candidates), candidate.network) for candidate in candidates]
    average = context.score_candidate("average", extrapolate_weights(start.network, *steps), start.sampling)
    influence = best.score.samples - average.score.samples
    difference = Estimate(best.score.value - average.score.value, samples=influence, reference=0 * influence)
    return best if difference.is_significantly_negative else average


def _build_students(context: SearchContext, teacher: Candidate, in_weights: bool) -> dict[str, Network]:
    """Train or load the students of the chosen directions, by name: those that step in weights, or the others."""
    students = {}
    for name in dict.fromkeys(context.settings.directions or DIRECTIONS):
        direction = _DIRECTIONS[name]
        if direction.in_weights == in_weights and (student := direction.build_student(context, teacher)) is not None:
            students[name] = student
    return students


def _search_xi(
    context: SearchContext,
    name: str,
    field_at: Callable[[float], VelocityField],
    sampling: Sampling,
    start_score: Estimate,
) -> tuple[float, Estimate]:
    """Line-search for the ξ at which `field_at(ξ)` has the lowest FD, and return it with that FD.

    `start_score` is the FD of `field_at(0)`. ξ is 0 if the gain is too small to trust. It is also put in `context.xi`.
    """
    scores = {0.0: start_score}
    context.trials.append(SearchTrial(search=name, xi=0.0, fd=start_score.value))

    def fd_at(xi: float) -> float:
        """Return the FD at `xi`, and run a trial only if it is not known yet."""
        if xi not in scores:
            scores[xi] = context.run_trial(name, field_at(xi), sampling, xi)
        return scores[xi].value

    best = best_xi(line_search(fd_at, context.settings.search_trials))
    xi = context.xi[name] = best if fd_at(best) < _MAX_FD_RATIO * start_score.value else 0.0
    return xi, scores[xi]


def _search_in_outputs(context: SearchContext, teacher: Candidate) -> list[Candidate]:
    """Find the best mixture v + Σ ξ_k(v_k − v) of outputs, a direction at a time, and distil it into one network.

    Return that network, named "folded", if it beats the teacher, and otherwise an empty list.
    """
    students, score = _build_students(context, teacher, in_weights=False), teacher.score
    accepted_steps: dict[str, float] = {}

    def build_mixture(name: str | None = None, xi: float = 0.0) -> VelocityField:
        """Return the teacher moved by the steps accepted so far, and by `xi` towards the student `name`, if any."""
        steps = {**accepted_steps, name: xi} if name else accepted_steps
        weights: FieldWeights = {"teacher": [1 - sum(steps.values())]}
        weights |= {student: [step] for student, step in steps.items()}
        return WeightedSum(weights, {"teacher": teacher.network, **students})

    for name in students:
        xi, score = _search_xi(context, name, partial(build_mixture, name), teacher.sampling, score)
        if xi:
            accepted_steps[name] = xi
    if not accepted_steps:
        return []
    network = fit_student(context, "folded", teacher.network, context.settings.fold, target=build_mixture())
    folded = context.score_candidate("folded", network, teacher.sampling)
    return [folded] if folded.score.value < teacher.score.value else []


def _search_in_weights(context: SearchContext, teacher: Candidate) -> list[Candidate]:
    """Find the best step in the weights along each direction that allows one, and return the networks that help."""

    def extrapolate(student: Network, xi: float) -> Network:
        """Return the network with the weights θ + ξ(θ_student − θ), for the teacher's θ."""
        return extrapolate_weights(teacher.network, (xi, student))

    candidates = []
    for name, student in _build_students(context, teacher, in_weights=True).items():
        xi, score = _search_xi(context, name, partial(extrapolate, student), teacher.sampling, teacher.score)
        if xi:
            candidates.append(Candidate(name, extrapolate(student, xi), teacher.sampling, score))
    return candidates
