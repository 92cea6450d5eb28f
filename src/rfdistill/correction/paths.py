"""The correction `paths`: fine-tune the weights, so that the student's own steps land on the teacher's paths.

After SFD (Zhou et al., arXiv 2409.19681). The result is a model for one grid and one solver only.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from rfdistill.correction.budget import TRAINING_PASSES
from rfdistill.correction.context import Candidate, SearchContext
from rfdistill.correction.selection import select_checkpoint
from rfdistill.correction.teacher_paths import TeacherPaths
from rfdistill.data.space import makes_images
from rfdistill.evaluation.evaluator import SampleRequest
from rfdistill.flow import keys
from rfdistill.flow.conditions import Condition
from rfdistill.flow.fields import GuidedField
from rfdistill.flow.sampling import Sampling
from rfdistill.models.network import Network
from rfdistill.runs.network_store import StoredNetwork
from rfdistill.runtime import ranks
from rfdistill.settings.recipe import TrainingRecipe
from rfdistill.training.module import TrainingModule

MIN_BATCH_SIZE = 2
_TRACED_AT_ONCE = 32  # paths
_WANTED_STEPS = 96  # a small budget shrinks the batch before it cuts into these
_FIRST_STEP_CHANGE = 0.035  # sets the learning rate: the velocity's relative change in a first step
# That rate was measured on images. Few values often have separate modes, which a student must move far to reach.
_RATE_FACTORS = (1, 5, 25)
_WORTHWHILE_RATIO = 0.9  # a second round follows only if the first left less than this share of the distance


@dataclass
class PathBatch:
    """Starting noise `[B, ...]`, the teacher's points `[B, steps, ...]`, and each row's weight in the loss."""

    noise: Tensor
    targets: Tensor
    weights: Tensor
    labels: Condition

    def split(self, count: int) -> list["PathBatch"]:
        """Split the batch into `count` consecutive parts of equal size."""
        labels = [None] * count if self.labels is None else self.labels.tensor_split(count)
        tensors = (tensor.tensor_split(count) for tensor in (self.noise, self.targets, self.weights))
        return [PathBatch(*part) for part in zip(*tensors, labels, strict=True)]


@dataclass
class PathStream:
    """A batch stream of the teacher's `paths` from the noise and labels of a `request`, `batch_size` of them a step.

    A batch that does not divide into `parts`, the ranks times the micro-batches, is filled up with rows of weight 0.
    """

    paths: TeacherPaths
    request: SampleRequest
    shape: tuple[int, ...]
    batch_size: int
    parts: int
    device: torch.device
    _traced: dict[int, PathBatch] = field(default_factory=dict)

    def batch(self, step: int) -> PathBatch:
        """Return this rank's part of the batch of `step`. Small batches are traced several at once, which is faster."""
        if step not in self._traced:
            count = max(1, _TRACED_AT_ONCE // self.batch_size)
            steps = range(step - step % count, min(step - step % count + count, self.request.count // self.batch_size))
            self._traced = dict(zip(steps, self._trace(steps).split(len(steps)), strict=True))
        return self._traced[step]

    def _trace(self, steps: range) -> PathBatch:
        """Return this rank's part of the batches of `steps`, as one batch."""
        size = math.ceil(self.batch_size / self.parts) * self.parts
        shard = ranks.shard_range(range(size))
        spans = [range(step * self.batch_size + shard.start, step * self.batch_size + shard.stop) for step in steps]
        noise = torch.cat([keys.draw_noise(self.request.key, span, self.shape) for span in spans]).to(self.device)
        source = self.request.labels
        labels = None if source is None else source[torch.tensor(spans).flatten() % len(source)].to(self.device)
        weights = [size / self.batch_size if row < self.batch_size else 0.0 for row in shard] * len(steps)
        return PathBatch(noise, torch.stack(self.paths.trace(noise, labels), 1), noise.new_tensor(weights), labels)


class PathModule(TrainingModule):
    """Trains a copy of `start`, so that each step of `sampling` lands on the teacher's path."""

    def __init__(self, start: Network, sampling: Sampling, recipe: TrainingRecipe, key: keys.Key) -> None:
        super().__init__(start.clone(), recipe, key)
        self._sampling, self._solver = sampling, sampling.solver or sampling.to_linear_solver(start.rules)

    def loss(self, batch: PathBatch) -> Tensor:
        """Return the mean absolute error of the student's points. A step's error trains that step's call alone."""
        sampling, labels, solver = self._sampling, batch.labels, self._solver
        guided = GuidedField(self.network, sampling.guidance)
        terms, errors = [sampling.apply_start(self.network, batch.noise, labels)], []
        for t, target in zip(solver.times[:-1], batch.targets.unbind(1), strict=True):
            velocity = guided(solver.combine(terms), batch.noise.new_full((len(target),), t), labels, t)
            errors.append((solver.combine([*terms, velocity]) - target).abs().flatten(1).mean(1))
            terms.append(velocity.detach())
        return (torch.stack(errors) * batch.weights).mean()


def distill_paths(context: SearchContext, start: Candidate, requested: Sampling, passes: int) -> Candidate:
    """Train `start` for at most about `passes` to follow its own many-step paths, under its sampling, and score it.

    A large budget is spent in two rounds, and the second is left to the next correction if the first did little.
    For samples that are no images, the first round tries several learning rates.
    """
    paths, sampling = TeacherPaths(start.network, start.sampling, context.path_start), start.sampling
    count = passes // (paths.calls + TRAINING_PASSES * sampling.calls)
    if count < 2 * _WANTED_STEPS * MIN_BATCH_SIZE:
        return context.score_candidate("paths", _train(context, "paths", start, paths, count), sampling)
    factors = _RATE_FACTORS[:1] if makes_images(context.evaluator.space) else _RATE_FACTORS
    first_count, names = count // (2 * len(factors)), ["paths", *(f"paths_x{factor}" for factor in factors[1:])]
    trials = [
        _train(context, name, start, paths, first_count, factor) for name, factor in zip(names, factors, strict=True)
    ]
    measure = partial(context.load_path_meter(sampling).measure, "pace paths", sampling=sampling)
    before, distances = measure(paths.teacher).value, [measure(trial.load()).value for trial in trials]
    best = distances.index(min(distances))
    if distances[best] >= _WORTHWHILE_RATIO * before:
        return context.score_candidate("paths", trials[best], sampling)
    halfway = context.score_candidate("paths_halfway", trials[best], sampling)
    measuring = (1 + len(factors)) * context.budget.paths * sampling.calls + context.count_trial_passes(sampling)
    count -= math.ceil(2 * measuring * count / passes)
    end = _train(context, "paths_again", halfway, paths, count // 2, factors[best])
    return replace(select_checkpoint([halfway, context.score_candidate("paths", end, sampling)]), name="paths")


def _train(
    context: SearchContext, name: str, start: Candidate, paths: TeacherPaths, count: int, factor: int = 1
) -> StoredNetwork:
    """Train a copy of `start` on `count` new paths, each seen once and at `factor` times the rate, and store it."""
    sampling = paths.student
    # The calls of all steps keep their activations at once.
    batch_size = max(MIN_BATCH_SIZE, min(count // _WANTED_STEPS, context.settings.batch_size // sampling.nfe))
    steps = max(1, count // batch_size)
    request = context.streams.sample_request(name, steps * batch_size, sampling)
    parts = ranks.get_world_size() * context.networks.trainer.settings.accumulate
    stream = PathStream(paths, request, context.evaluator.shape, batch_size, parts, context.device)
    lr = factor * _FIRST_STEP_CHANGE / context.sensitivity.measure("adam", first_time=sampling.times[0])
    recipe = TrainingRecipe(steps, lr, warmup=5, decay=1.0, ema=0.9)
    passes = request.count * (paths.calls + TRAINING_PASSES * sampling.calls)

    def build_module() -> PathModule:
        return PathModule(context.make_trainable(start.network), sampling, recipe, request.key)

    context.train(name, build_module, stream, passes)
    return context.refer_to(name)
