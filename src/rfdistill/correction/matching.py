"""The correction `matching`: gradient descent on FD itself, through the sampler, in the teacher's hidden features.

After the FD loss (arXiv 2604.28190). With the real features at mean 0 and variances s, and the samples at mean μ and
covariance diag(s) + D, FD is |μ|² + ½ Σ Dij² / (si + sj) to second order. That expansion's gradient is linear in
the moments, so noisy estimates of them do not bias it, as they do the exact gradient.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import count, pairwise
from random import Random
from typing import Any

import torch
from torch import Tensor

from rfdistill.correction.budget import TRAINING_PASSES
from rfdistill.correction.context import Candidate, SearchContext
from rfdistill.correction.teacher_features import TEACHER_FEATURES, TeacherFeatures
from rfdistill.data.batches import TrainingStream
from rfdistill.flow import keys
from rfdistill.flow.fields import SamplingRules, VelocityField, get_rules
from rfdistill.flow.path import Interpolant, broadcast_like
from rfdistill.flow.samplers import Velocity
from rfdistill.flow.sampling import Sampling
from rfdistill.models.network import Network
from rfdistill.runtime import ranks
from rfdistill.settings.recipe import TrainingRecipe
from rfdistill.training.module import TrainingModule

BACKPROP_CALLS = 4  # network calls of a sample that keep their activations
_FIRST_STEP_CHANGE = 0.017  # sets the learning rate: the velocity's relative change in a first step
_MAX_INITIAL_SAMPLES = 512  # from which the running moments start
# Moments that lag make the descent oscillate, so the mean and the optimiser forget quickly. The covariance cannot.
_MEAN_DECAY, _COVARIANCE_DECAY, _MOMENTUM = 0.5, 0.95, 0.5


def sample_with_sparse_backprop(
    field: VelocityField, noise: Tensor, labels: Tensor | None, sampling: Sampling, key: keys.Key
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


def fd_gradient(features: Tensor, mean: Tensor, covariance: Tensor, variances: Tensor) -> Tensor:
    """Return half the gradient of the second-order Fréchet distance with respect to `features` `[B, D]`.

    The samples have this `mean` and `covariance`, and the real features have mean 0 and diagonal covariance
    `variances`. The factor 1/B of a mean over the batch is left out.
    """
    return mean + (features - mean) @ ((covariance - variances.diag()) / (variances[:, None] + variances))


@dataclass(frozen=True)
class _NoiseStream:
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
        features: TeacherFeatures,
        sampling: Sampling,
        initial_features: Tensor,
        recipe: TrainingRecipe,
        key: keys.Key,
    ) -> None:
        """Set up training of a copy of `start`, so that its samples' features match those of real images.

        The running mean and covariance of the samples' features begin as those of `initial_features` `[N, D]`.
        """
        super().__init__(start.clone(), recipe, key)
        self._features, self._sampling = features, sampling
        self.mean: Tensor
        self.covariance: Tensor
        mean = initial_features.double().mean(0)
        centred = initial_features.double() - mean
        self.register_buffer("mean", mean)
        self.register_buffer("covariance", centred.T @ centred / (len(initial_features) - 1))
        self._step_features: list[Tensor] = []

    def loss(self, batch: Interpolant) -> Tensor:
        """Sample from the batch's noise, and return a loss whose gradient descends FD and whose value estimates it."""
        key = (*self.key, "leaps", self.step)
        samples = sample_with_sparse_backprop(self.network, batch.x, batch.labels, self._sampling, key)
        features = self._features(samples)
        detached = features.detach().double()
        self._step_features.append(detached)
        gradient = fd_gradient(detached, self.mean, self.covariance, self._features.variances)
        surrogate = (features * gradient.float()).sum(1).mean()
        return surrogate - surrogate.detach() + gradient.square().sum(1).mean().float()

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        """Take an optimiser step, then update the running mean and covariance of the samples' features."""
        super().optimizer_step(*args, **kwargs)
        self.update_moments()

    def update_moments(self) -> None:
        """Move the running mean and covariance towards those of this step's sample features, over all ranks."""
        features = torch.cat(self._step_features)
        self._step_features = []
        # With a column of ones, one product holds the count, the sums and the second moments.
        padded = torch.nn.functional.pad(features, (0, 1), value=1.0)
        sums = ranks.all_reduce_sum(padded.T @ padded).to(features.device)
        n, mean = sums[-1, -1], sums[-1, :-1] / sums[-1, -1]
        self.mean.lerp_(mean, 1 - _MEAN_DECAY)
        self.covariance.lerp_((sums[:-1, :-1] - n * mean.outer(mean)) / (n - 1), 1 - _COVARIANCE_DECAY)


def step_passes(sampling: Sampling, batch_size: int) -> int:
    """Return the cost of one step of matching in forward passes: sampling, its backward pass, and the features.

    Like `sampling.calls`, it includes the calls that a network's rules may skip.
    """
    evaluations = sampling.count_evaluations(SamplingRules())
    backward = (TRAINING_PASSES - 1) * min(BACKPROP_CALLS, evaluations) * sampling.calls // evaluations
    return batch_size * (sampling.calls + backward + TRAINING_PASSES)


def match_features(context: SearchContext, start: Candidate, requested: Sampling, passes: int) -> Candidate:
    """Fine-tune `start` for about `passes` to lower its samples' FD in the teacher's features, and score the result.

    It is trained for the sampling of `start`, so `requested` is not used.
    """
    sampling, extractor = start.sampling, context.teacher_features
    stream = context.streams.training_stream("matching", batch_size=context.settings.batch_size)
    stream = replace(stream, label_dropout=0.0)
    initial_samples = min(_MAX_INITIAL_SAMPLES, 2 * len(extractor.variances))
    request = context.streams.sample_request("moments", initial_samples, sampling)
    initial_passes = request.count * (sampling.calls + 1)
    passes_per_step = step_passes(sampling, stream.batch_size)
    steps = max(1, (passes - initial_passes) // passes_per_step)
    lr = _FIRST_STEP_CHANGE / context.lr_sensitivity("muon")
    recipe = TrainingRecipe(steps, lr, warmup=5, decay=1.0, ema=0.9, optimizer="muon")

    def build_module() -> MatchingModule:
        """Build the module to train, with samples of the starting network for its first feature statistics."""
        samples = context.evaluator.sample_and_extract(start.network, request, [], {TEACHER_FEATURES: extractor})
        return MatchingModule(
            start.network, extractor, sampling, samples.features[TEACHER_FEATURES], recipe, stream.key
        )

    network = context.train("matching", build_module, _NoiseStream(stream), initial_passes + steps * passes_per_step)
    return context.score_candidate("matching", network, sampling)
