"""Spans: at each time of an Euler grid, the student learns the teacher's mean velocity across that step.

After progressive distillation (Salimans and Ho, arXiv 2202.00512). The result is a model for that grid only.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from rfdistill.correction.budget import TRAINING_PASSES
from rfdistill.correction.context import Candidate, SearchContext
from rfdistill.flow import keys
from rfdistill.flow.fields import VelocityField, WeightedSum
from rfdistill.flow.path import Interpolant, broadcast_like, time_bin
from rfdistill.flow.sampling import Sampling
from rfdistill.models.network import Network
from rfdistill.settings.recipe import TrainingRecipe
from rfdistill.training.module import TrainingModule

_MIDPOINT_STEPS = 8  # over the whole path
_MOVE = 0.056  # the rate, as the share by which a first step changes the velocity


def _substeps(sampling: Sampling) -> int:
    return -(-_MIDPOINT_STEPS // sampling.nfe)


@torch.no_grad()
def mean_velocity(
    field: VelocityField, x: Tensor, t: Tensor, span: Tensor, labels: Tensor | None, steps: int
) -> Tensor:
    """From t to t + `span`, by midpoint steps."""
    total, step = torch.zeros_like(x), span / steps
    for index in range(steps):
        start, here = t + index * step, x + broadcast_like(step, x) * total
        total += field(here + broadcast_like(step / 2, x) * field(here, start, labels), start + step / 2, labels)
    return total / steps


class SpanModule(TrainingModule):
    """A batch is interpolants of real images, which it moves to the grid."""

    def __init__(self, start: Network, sampling: Sampling, recipe: TrainingRecipe, key: keys.Key) -> None:
        super().__init__(start.clone(), recipe, key)
        self._sampling = sampling
        self._teacher = sampling.apply_guidance(
            WeightedSum({"teacher": [1.0]}, {"teacher": start})
        )  # no submodule, so it stays frozen
        self.times: Tensor
        self.register_buffer("times", torch.tensor(sampling.times), persistent=False)

    def loss(self, batch: Interpolant) -> Tensor:
        step = time_bin(batch.t, self._sampling.nfe)
        t, span = self.times[step], self.times[step + 1] - self.times[step]
        x = batch.x + broadcast_like(t - batch.t, batch.x) * batch.u
        target = mean_velocity(self._teacher, x, t, span, batch.labels, _substeps(self._sampling))
        return mse_loss(self._sampling.apply_guidance(self.network)(x, t, batch.labels), target)


def distill_spans(bench: SearchContext, start: Candidate, asked: Sampling, passes: int) -> Candidate:
    grid = replace(asked, nfe=asked.calls // replace(asked, nfe=1, sampler="euler").calls, sampler="euler")
    stream = replace(bench.streams.training_stream("spans", batch_size=bench.settings.batch_size), label_dropout=0.0)
    each = stream.batch_size * (TRAINING_PASSES + 2 * _substeps(grid)) * grid.calls // grid.nfe
    steps = max(1, passes // each)
    recipe = TrainingRecipe(steps, _MOVE / bench.lr_sensitivity("muon"), 10, 1.0, 0.9, "muon")
    network = bench.train("spans", lambda: SpanModule(start.network, grid, recipe, stream.key), stream, steps * each)
    return bench.score_candidate("spans", network, grid)
