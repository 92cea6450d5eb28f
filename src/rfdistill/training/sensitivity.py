"""Measuring how far an optimiser step moves a network's velocity, to set learning rates for any architecture."""

from dataclasses import replace
from statistics import fmean

import torch
from torch.nn.functional import mse_loss

from rfdistill.data.batches import TrainingStream
from rfdistill.flow.path import Interpolant, broadcast_like
from rfdistill.models.network import Network
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import full_precision
from rfdistill.training.optimizers import OPTIMIZERS, set_learning_rate

_PROBE_LR = 1e-5
_BATCHES = 2
_HIDDEN_SHARE = 1 / 3  # the least part of a step's change that Muon's hidden weights should make


def measure_rates(
    network: Network, stream: TrainingStream, optimizer: str, step_size: float, first_time: float = 0.0, parts: int = 1
) -> tuple[float, float]:
    """Return the learning rate at which a step changes the velocity by `step_size`, and the factor for hidden weights.

    Biases and first layers can move the output so far that their rate would be too low for the rest.
    """

    def measure(only_hidden: bool) -> float:
        batches = (stream.batch(step).to(network.device) for step in range(_BATCHES))
        return fmean(measure_sensitivity(network, b, optimizer, parts, first_time, only_hidden) for b in batches)

    whole = ranks.run_on_rank_zero(lambda: measure(only_hidden=False))
    hidden = ranks.run_on_rank_zero(lambda: measure(only_hidden=True)) if optimizer == "muon" else whole
    return step_size / whole, max(1.0, _HIDDEN_SHARE * whole / hidden)


@full_precision()  # TF32's rounding would be as large as the change that is measured
@torch.enable_grad()
def measure_sensitivity(
    network: Network,
    batch: Interpolant,
    optimizer: str,
    parts: int = 1,
    first_time: float = 0.0,
    only_hidden: bool = False,
) -> float:
    """Return the relative change of the velocity in a first `optimizer` step, per unit of learning rate.

    A copy of `network` takes one small step on `batch`, with its times squeezed to those from `first_time` on. The
    change is relative to the norm of the true velocities, and the result is at least 1. The batch runs in `parts`.
    With `only_hidden`, only the weights that Muon orthogonalises move.
    """
    delay = first_time * (1 - batch.t)
    batch = replace(batch, x=batch.x + broadcast_like(delay, batch.x) * batch.u, t=batch.t + delay)
    probe = network.in_float32().clone().unfreeze(from_scratch=False).eval()
    probe_optimizer = OPTIMIZERS[optimizer](probe, _PROBE_LR, None, False)  # default momentum, not fused
    set_learning_rate(probe_optimizer, 0.0 if only_hidden else _PROBE_LR, hidden_lr=_PROBE_LR)
    micro_batches, before = batch.split(min(parts, len(batch.x))), []
    for part in micro_batches:
        output = probe(part.x, part.t, part.labels)
        (mse_loss(output, part.u) * (len(part.x) / len(batch.x))).backward()
        before.append(output.detach())
    probe_optimizer.step()
    with torch.no_grad():
        change = torch.cat([probe(part.x, part.t, part.labels) for part in micro_batches]) - torch.cat(before)
        return max(float(change.norm() / batch.u.norm()) / _PROBE_LR, 1.0)
