"""A model: a network together with the sampler that it is meant for."""

from dataclasses import dataclass
from functools import partial
from itertools import count, pairwise
from random import Random

import torch
from torch import Tensor

from rfdistill.flow import keys
from rfdistill.flow.conditions import Condition
from rfdistill.flow.fields import get_rules
from rfdistill.flow.samplers import Velocity
from rfdistill.flow.sampling import Sampling
from rfdistill.models.network import Network
from rfdistill.runs.network_store import StoredNetwork

BACKPROP_CALLS = 4  # network calls of a sample that keep their activations


@dataclass(frozen=True, eq=False)
class Model:
    """A network with its sampling. Stages take one, and return a better one.

    Attributes:
        source: The network, or what stands for one that a run has stored, so that finished stages leave the device.
        sampling: The sampler, its steps and its guidance.
        key: Seeds the choice of the calls through which `sample` backpropagates.
    """

    source: Network | StoredNetwork
    sampling: Sampling
    key: keys.Key = ()

    @property
    def network(self) -> Network:
        """The velocity field `(x, t, labels) → data − noise`, with noise at t = 0 and data at 1."""
        return self.source.load() if isinstance(self.source, StoredNetwork) else self.source

    @property
    def name(self) -> str:
        """What identifies the weights within a run."""
        return self.source.name if isinstance(self.source, StoredNetwork) else self.source.digest

    def sample(self, noise: Tensor, labels: Condition = None) -> Tensor:
        """Return the samples from `noise` `[B, ...]`, with gradients through a few of the network calls.

        The calls are cut into `BACKPROP_CALLS` segments. One call of each is differentiated, and weighted by its
        segment's length. The samples are exact, and the gradient's memory and cost do not grow with the steps.
        """
        network, random, has_gradients = self.network, Random(keys.seed_from_key(self.key)), torch.is_grad_enabled()
        evaluations = self.sampling.count_evaluations(get_rules(network))
        boundaries = sorted({evaluations * segment // BACKPROP_CALLS for segment in range(BACKPROP_CALLS + 1)})
        gradient_weights = {random.randrange(start, end): end - start for start, end in pairwise(boundaries)}
        call_indices = count()

        def evaluate(velocity: Velocity, x: Tensor, t: float) -> Tensor:
            """Return the velocity for the sampler's next call, with its gradient scaled by that call's weight."""
            weight = gradient_weights.get(next(call_indices), 0)
            with torch.set_grad_enabled(has_gradients and weight > 0):
                v = velocity(x, t)
            return v.detach() + weight * (v - v.detach()) if weight > 1 else v

        return self.sampling.integrate(network, noise, labels, wrap=lambda velocity: partial(evaluate, velocity))
