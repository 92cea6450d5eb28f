"""The correction `matching`: gradient descent on FD itself, through the sampler, in features that are no judge's.

After the FD loss (arXiv 2604.28190).
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import count, pairwise
from random import Random
from statistics import geometric_mean
from typing import Any

import torch
from torch import Tensor, nn

from rfdistill.correction.budget import TRAINING_PASSES
from rfdistill.correction.context import Candidate, SearchContext
from rfdistill.correction.feature_spaces import FeatureSpaces, load_feature_spaces
from rfdistill.correction.moments import RunningMoments
from rfdistill.correction.selection import train_and_select
from rfdistill.data.batches import TrainingStream
from rfdistill.evaluation.evaluator import SampleRequest, gather_batches
from rfdistill.flow import keys
from rfdistill.flow.conditions import Condition, Conditions
from rfdistill.flow.fields import SamplingRules, VelocityField, get_rules
from rfdistill.flow.path import Interpolant, broadcast_like
from rfdistill.flow.samplers import Velocity
from rfdistill.flow.sampling import Sampling
from rfdistill.models.network import Network
from rfdistill.runtime import ranks
from rfdistill.settings.recipe import TrainingRecipe
from rfdistill.training.module import TrainingModule

BACKPROP_CALLS = 4  # network calls of a sample that keep their activations
CHECKPOINTS = 3  # evenly spaced, and the last is the end
# These set the learning rate: the velocity's relative change in a first step. Both kinds together take their mean.
_FIRST_STEP_CHANGE, _FIRST_STEP_CHANGE_IN_OWN_FEATURES = 0.07, 0.017
_MOMENTUM = 0.5  # more would add to the lag of the moments


def sample_with_sparse_backprop(
    field: VelocityField, noise: Tensor, labels: Condition, sampling: Sampling, key: keys.Key
) -> Tensor:
    """Sample from `noise` as `sampling` does, but backpropagate through only a few of the network calls.

    The calls are cut into `BACKPROP_CALLS` segments. One call of each, drawn by `key`, is differentiated, and weighted
    by its segment's length. The samples are exact, and the gradient's memory and cost do not grow with the steps.
    """
    evaluations, random = sampling.count_evaluations(get_rules(field)), Random(keys.seed_from_key(key))
    boundaries = sorted({evaluations * segment // BACKPROP_CALLS for segment in range(BACKPROP_CALLS + 1)})
    gradient_weights = {random.randrange(start, end): end - start for start, end in pairwise(boundaries)}
    call_indices = count()

    def evaluate(velocity: Velocity, x: Tensor, t: float) -> Tensor:
        """Return the velocity for the sampler's next call, with its gradient scaled by that call's weight, or none."""
        weight = gradient_weights.get(next(call_indices), 0)
        with torch.set_grad_enabled(weight > 0):
            v = velocity(x, t)
        return v.detach() + weight * (v - v.detach()) if weight > 1 else v

    return sampling.integrate(field, noise, labels, wrap=lambda velocity: partial(evaluate, velocity))


@dataclass(frozen=True)
class NoiseStream:
    """A batch stream of starting noise for the sampler, with the labels of real images and so their proportions."""

    stream: TrainingStream

    def batch(self, step: int) -> Interpolant:
        """Return the training batch of `step` moved back to t = 0, where its points are pure noise."""
        batch = self.stream.batch(step)
        return replace(batch, x=batch.x - broadcast_like(batch.t, batch.x) * batch.u, t=torch.zeros_like(batch.t))


class MatchingModule(TrainingModule):
    """Fine-tunes a network so that the features of its samples get the mean and covariance of real images' features.

    A step's gradient uses the running moments of the steps before it, so ranks and accumulation change nothing.
    """

    momentum = _MOMENTUM

    def __init__(
        self,
        start: Network,
        spaces: FeatureSpaces,
        moments: list[RunningMoments],
        sampling: Sampling,
        recipe: TrainingRecipe,
        key: keys.Key,
        hidden_lr_factor: float = 1.0,
    ) -> None:
        """Set up training of a copy of `start`, whose samples have these `moments` in the feature `spaces`."""
        super().__init__(start.clone(), recipe, key)
        self.hidden_lr_factor = hidden_lr_factor
        self._spaces, self._sampling, self._moments = spaces, sampling, moments
        self.moments = nn.ModuleList(moments)  # so that checkpoints hold them

    def loss(self, batch: Interpolant) -> Tensor:
        """Sample from the batch's noise, and return a loss whose value is the mean FD over the spaces.

        Its gradient is that of the FDs' logarithms, so that no space counts more for its scale.
        """
        key = (*self.key, "leaps", self.step)
        samples = sample_with_sparse_backprop(self.network, batch.x, batch.labels, self._sampling, key)
        spaces = self._spaces(samples, batch.labels)
        parts = [moments.compute_loss(rows) for moments, rows in zip(self._moments, spaces, strict=True)]
        fds, losses = (torch.stack(values) for values in zip(*parts, strict=True))
        surrogate = (losses * self.weigh_spaces(fds)).sum()
        if isinstance(batch.labels, Conditions):
            surrogate = surrogate + self._spaces.compute_condition_loss(samples, spaces, batch.labels)
        return surrogate - surrogate.detach() + fds.mean()

    def weigh_spaces(self, fds: Tensor) -> Tensor:
        """Return the factor on the gradient of each space's FD."""
        return fds.new_tensor(self._spaces.weights) / fds.clamp(min=1e-6)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        """Take an optimiser step, then update the running moments of the samples' features."""
        super().optimizer_step(*args, **kwargs)
        for moments in self._moments:
            moments.update()


def step_passes(sampling: Sampling, batch_size: int, with_own_features: bool = True) -> int:
    """Return the cost of one step of matching in forward passes: sampling, its backward pass, and any own features.

    Like `sampling.calls`, it includes the calls that a network's rules may skip.
    """
    evaluations = sampling.count_evaluations(SamplingRules())
    backward = (TRAINING_PASSES - 1) * min(BACKPROP_CALLS, evaluations) * sampling.calls // evaluations
    return batch_size * (sampling.calls + backward + (TRAINING_PASSES if with_own_features else 0))


@dataclass(frozen=True)
class MatchingPlan:
    """What one stage of matching trains in and on, and the forward `passes` that it costs.

    The moments begin as those of the `initial` samples.
    """

    spaces: FeatureSpaces
    stream: TrainingStream
    initial: SampleRequest
    recipe: TrainingRecipe
    passes: int

    @classmethod
    def from_passes(cls, context: SearchContext, name: str, sampling: Sampling, passes: int) -> "MatchingPlan":
        """Plan the stage `name`, which trains for `sampling` in about `passes`."""
        spaces, batch_size = load_feature_spaces(context), context.settings.batch_size
        stream = replace(context.streams.training_stream(name, batch_size=batch_size), label_dropout=0.0)
        initial_samples = 2 * len(spaces.own.variances) if spaces.own else 2 * batch_size
        initial = context.streams.sample_request("moments", initial_samples, sampling)
        initial_passes = initial.count * (sampling.calls + bool(spaces.own))
        passes_per_step = step_passes(sampling, batch_size, with_own_features=bool(spaces.own))
        steps = max(1, (passes - initial_passes) // passes_per_step)
        changes = (_FIRST_STEP_CHANGE, spaces.pretrained), (_FIRST_STEP_CHANGE_IN_OWN_FEATURES, spaces.own)
        change = geometric_mean(value for value, is_used in changes if is_used)
        recipe = TrainingRecipe(
            steps, change / context.sensitivity.measure("muon"), warmup=5, decay=1.0, ema=0.9, optimizer="muon"
        )
        return cls(spaces, stream, initial, recipe, initial_passes + steps * passes_per_step)

    @torch.no_grad()
    def measure_moments(self, context: SearchContext, network: Network) -> list[RunningMoments]:
        """Return the moments of the initial samples of `network`, in each space."""
        batches, source, start = [], self.initial.labels, ranks.shard_range(range(self.initial.count)).start
        for x in context.evaluator.iter_samples(network, self.initial):
            labels = None if source is None else source[start : (start := start + len(x))].to(x.device)
            batches.append([rows.cpu() for rows in self.spaces(x, labels)])
        moments = []
        for index, variances in enumerate(self.spaces.variances):
            rows = gather_batches([batch[index] for batch in batches])
            moments.append(RunningMoments(rows, variances, len(rows) // self.initial.count * self.stream.batch_size))
        return moments


def match_features(
    context: SearchContext, start: Candidate, requested: Sampling, passes: int, name: str = "matching"
) -> Candidate:
    """Fine-tune `start` for about `passes` to lower its samples' FD, and return the best checkpoint, stored as `name`.

    It is trained for the sampling of `start`, so `requested` is not used.
    """
    sampling, limit = start.sampling, context.costs.spent_passes + passes
    load_feature_spaces(context)  # fitting the teacher's own features takes some of the passes
    available = limit - context.costs.spent_passes - (CHECKPOINTS - 1) * context.count_trial_passes(sampling)
    plan = MatchingPlan.from_passes(context, name, sampling, available)
    factor = context.sensitivity.measure_hidden_lr_factor()

    def build_module() -> MatchingModule:
        moments = plan.measure_moments(context, network := start.network)
        return MatchingModule(
            context.make_trainable(network), plan.spaces, moments, sampling, plan.recipe, plan.stream.key, factor
        )

    stream = NoiseStream(plan.stream)
    return train_and_select(context, name, build_module, stream, plan.passes, sampling, plan.recipe.steps, CHECKPOINTS)
