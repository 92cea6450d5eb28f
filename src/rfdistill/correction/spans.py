"""The correction `spans`: a student learns the teacher's mean velocity across each step of an Euler grid.

After progressive distillation (Salimans and Ho, arXiv 2202.00512). The result is a model for that grid only.
"""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from rfdistill.correction.budget import TRAINING_PASSES
from rfdistill.correction.context import Candidate, SearchContext
from rfdistill.correction.selection import train_and_select
from rfdistill.flow import keys
from rfdistill.flow.conditions import Condition
from rfdistill.flow.fields import GuidedField, VelocityField, WeightedSum
from rfdistill.flow.path import Interpolant, broadcast_like, time_bin
from rfdistill.flow.sampling import Sampling
from rfdistill.models.network import Network
from rfdistill.settings.recipe import TrainingRecipe
from rfdistill.training.module import TrainingModule

_MIDPOINT_STEPS = 8  # over the whole path
_FIRST_STEP_CHANGE = 0.056  # sets the learning rate: the velocity's relative change in a first step


def _count_substeps(sampling: Sampling) -> int:
    """Return how many midpoint steps the teacher takes within one Euler step of `sampling`."""
    return math.ceil(_MIDPOINT_STEPS / sampling.nfe)


@torch.no_grad()
def mean_velocity(
    field: VelocityField, x: Tensor, t: Tensor, span: Tensor, labels: Condition, steps: int, guidance: float = 1.0
) -> Tensor:
    """Return the mean velocity of `field` along its flow from `x` at time t to t + `span`, by midpoint `steps`.

    Each row is guided at the scale `guidance` as it would be in those steps of the midpoint sampler.
    """
    guided = GuidedField(field, guidance)
    total, dt = torch.zeros_like(x), span / steps
    for index in range(steps):
        t_start, x_start = t + index * dt, x + broadcast_like(dt, x) * total
        x_middle = x_start + broadcast_like(dt / 2, x) * guided(x_start, t_start, labels)
        t_middle = t_start + dt / 2
        total += guided(x_middle, t_middle, labels, guided.rules.select_guidance_time(t_middle, t_start))
    return total / steps


class SpanModule(TrainingModule):
    """Trains a copy of `start` so that each Euler step of `sampling` lands where the flow of `start` would."""

    def __init__(self, start: Network, sampling: Sampling, recipe: TrainingRecipe, key: keys.Key) -> None:
        super().__init__(start.clone(), recipe, key)
        self._sampling = sampling
        self._teacher = WeightedSum({"teacher": [1.0]}, {"teacher": start})  # not a submodule, so it stays frozen
        self.times: Tensor
        self.register_buffer("times", torch.tensor(sampling.times), persistent=False)

    def loss(self, batch: Interpolant) -> Tensor:
        """Move the batch to grid times, and return the MSE against the teacher's mean velocity across each step."""
        step = time_bin(batch.t, self._sampling.nfe)
        t, span = self.times[step], self.times[step + 1] - self.times[step]
        x = batch.x + broadcast_like(t - batch.t, batch.x) * batch.u
        substeps = _count_substeps(self._sampling)
        target = mean_velocity(self._teacher, x, t, span, batch.labels, substeps, self._sampling.guidance)
        return mse_loss(self._sampling.apply_guidance(self.network)(x, t, batch.labels), target)


def distill_spans(
    context: SearchContext, start: Candidate, requested: Sampling, passes: int, checkpoints: int = 2
) -> Candidate:
    """Distil `start` for about `passes` into a network for Euler steps at the `requested` calls.

    Return the best of its `checkpoints`.
    """
    grid = requested if requested.solver else replace(requested.with_sampler("euler"), start=start.sampling.start)
    stream = context.streams.training_stream("spans", batch_size=context.settings.batch_size)
    stream = replace(stream, label_dropout=0.0)
    passes_per_step = stream.batch_size * (TRAINING_PASSES + 2 * _count_substeps(grid)) * grid.calls // grid.nfe
    steps = max(1, (passes - (checkpoints - 1) * context.count_trial_passes(grid)) // passes_per_step)
    lr = _FIRST_STEP_CHANGE / context.sensitivity.measure("muon")
    recipe = TrainingRecipe(steps, lr, warmup=10, decay=1.0, ema=0.9, optimizer="muon")
    build_module = partial(SpanModule, context.make_trainable(start.network), grid, recipe, stream.key)
    return train_and_select(context, "spans", build_module, stream, steps * passes_per_step, grid, steps, checkpoints)
