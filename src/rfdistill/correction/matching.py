"""Matching: descend FD itself, through the sampler, in the teacher's own features.

After the FD loss (arXiv 2604.28190). With the real features at mean 0 and variances s, and the samples at mean μ and
covariance diag(s) + D, FD is |μ|² + ½ Σ Dij² / (si + sj) to second order. That form's gradient is linear in the
moments, so noisy estimates of them do not bias it, as they do the exact one's.
"""

from dataclasses import dataclass, replace
from itertools import count, pairwise
from random import Random
from typing import Any

import torch
from torch import Tensor

from rfdistill.correction.budget import TRAINING_PASSES
from rfdistill.correction.context import Candidate, SearchContext
from rfdistill.correction.own_features import OWN_FEATURES, OwnFeatures
from rfdistill.data.batches import TrainingStream
from rfdistill.flow import keys
from rfdistill.flow.fields import VelocityField
from rfdistill.flow.path import Interpolant, broadcast_like
from rfdistill.flow.samplers import SAMPLERS
from rfdistill.flow.sampling import Sampling
from rfdistill.models.network import Network
from rfdistill.runtime import ranks
from rfdistill.settings.recipe import TrainingRecipe
from rfdistill.training.module import TrainingModule

BACKPROP_CALLS = 4  # calls that keep their activations
_MOVE = 0.017  # the rate, as the share by which a first step changes the velocity
_FIRST_SAMPLES = 512
# Moments that lag make the descent oscillate, so the mean and the optimiser forget quickly. The covariance cannot.
_MEAN_DECAY, _COVARIANCE_DECAY, _MOMENTUM = 0.5, 0.95, 0.5


def _evaluations(sampling: Sampling) -> int:
    return sampling.nfe * (SAMPLERS[sampling.sampler].calls or 1)


def sample_with_sparse_backprop(
    field: VelocityField, noise: Tensor, labels: Tensor | None, sampling: Sampling, key: keys.Key
) -> Tensor:
    """The samples, exactly, with a gradient whose memory and cost do not grow with the number of steps.

    The calls are cut into `LEAPS` runs. One call of each, drawn by `key`, is differentiated, and counts for its run.
    """
    total, random = _evaluations(sampling), Random(keys.seed_from_key(key))
    ends = sorted({total * leap // BACKPROP_CALLS for leap in range(BACKPROP_CALLS + 1)})
    weights = {random.randrange(start, end): end - start for start, end in pairwise(ends)}
    guided, calls = sampling.apply_guidance(field), count()

    def velocity(x: Tensor, t: float) -> Tensor:
        weight = weights.get(next(calls), 0)
        with torch.set_grad_enabled(weight > 0):
            v = guided(x, x.new_full((len(x),), t), labels)
        return v.detach() + weight * (v - v.detach()) if weight > 1 else v

    return SAMPLERS[sampling.sampler].integrate(velocity, noise, sampling.times)


def fd_gradient(features: Tensor, mean: Tensor, covariance: Tensor, variances: Tensor) -> Tensor:
    """Half of it, for real features with mean 0 and these `variances`."""
    return mean + (features - mean) @ ((covariance - variances.diag()) / (variances[:, None] + variances))


@dataclass(frozen=True)
class _Noise:
    """The noise and labels of a stream of real images, whose labels have the right proportions."""

    stream: TrainingStream

    def batch(self, step: int) -> Interpolant:
        batch = self.stream.batch(step)
        return replace(batch, x=batch.x - broadcast_like(batch.t, batch.x) * batch.u, t=torch.zeros_like(batch.t))


class MatchingModule(TrainingModule):
    """A step's gradient uses the moments of the steps before it, so ranks and accumulation change nothing."""

    momentum = _MOMENTUM

    def __init__(
        self,
        start: Network,
        features: OwnFeatures,
        sampling: Sampling,
        first: Tensor,
        recipe: TrainingRecipe,
        key: keys.Key,
    ) -> None:
        """`first` are the features of some samples of `start`."""
        super().__init__(start.clone(), recipe, key)
        self._features, self._sampling = features, sampling
        self.mean: Tensor
        self.covariance: Tensor
        centred = first.double() - first.double().mean(0)
        self.register_buffer("mean", first.double().mean(0))
        self.register_buffer("covariance", centred.T @ centred / (len(first) - 1))
        self._seen: list[Tensor] = []

    def loss(self, batch: Interpolant) -> Tensor:
        samples = sample_with_sparse_backprop(
            self.network, batch.x, batch.labels, self._sampling, (*self.key, "leaps", self.step)
        )
        features = self._features(samples)
        self._seen.append(seen := features.detach().double())
        gradient = fd_gradient(seen, self.mean, self.covariance, self._features.variances)
        pull = (features * gradient.float()).sum(1).mean()
        return pull - pull.detach() + gradient.square().sum(1).mean().float()  # its value is an estimate of FD

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        self.update_moments()

    def update_moments(self) -> None:
        """Add the step's features, of all ranks, to the running moments."""
        seen, self._seen = torch.cat(self._seen), []
        padded = torch.nn.functional.pad(seen, (0, 1), value=1.0)
        sums = ranks.all_reduce_sum(padded.T @ padded).to(seen.device)
        n, mean = sums[-1, -1], sums[-1, :-1] / sums[-1, -1]
        self.mean.lerp_(mean, 1 - _MEAN_DECAY)
        self.covariance.lerp_((sums[:-1, :-1] - n * mean.outer(mean)) / (n - 1), 1 - _COVARIANCE_DECAY)


def step_passes(sampling: Sampling, batch_size: int) -> int:
    backward = (
        (TRAINING_PASSES - 1) * min(BACKPROP_CALLS, _evaluations(sampling)) * sampling.calls // _evaluations(sampling)
    )
    return batch_size * (sampling.calls + backward + TRAINING_PASSES)


def match_features(bench: SearchContext, start: Candidate, asked: Sampling, passes: int) -> Candidate:
    sampling, own = start.sampling, bench.own_features
    stream = replace(bench.streams.training_stream("matching", batch_size=bench.settings.batch_size), label_dropout=0.0)
    draw = bench.streams.sample_request("moments", min(_FIRST_SAMPLES, 2 * len(own.variances)), sampling)
    first, each = draw.count * (sampling.calls + 1), step_passes(sampling, stream.batch_size)
    steps = max(1, (passes - first) // each)
    recipe = TrainingRecipe(steps, _MOVE / bench.lr_sensitivity("muon"), 5, 1.0, 0.9, "muon")

    def module() -> MatchingModule:
        features = bench.evaluator.sample_and_extract(start.network, draw, [], {OWN_FEATURES: own}).features[
            OWN_FEATURES
        ]
        return MatchingModule(start.network, own, sampling, features, recipe, stream.key)

    return bench.score_candidate(
        "matching", bench.train("matching", module, _Noise(stream), first + steps * each), sampling
    )
