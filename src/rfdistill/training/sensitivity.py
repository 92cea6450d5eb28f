"""Measuring how far an optimiser step moves a network's velocity, to set learning rates for any architecture."""

import torch
from torch.nn.functional import mse_loss

from rfdistill.flow.path import Interpolant
from rfdistill.models.network import Network
from rfdistill.runtime.hardware import full_precision
from rfdistill.training.optimizers import OPTIMIZERS

_PROBE_LR = 1e-5


@full_precision()  # TF32's rounding would be as large as the change that is measured
@torch.enable_grad()
def measure_sensitivity(network: Network, batch: Interpolant, optimizer: str, parts: int = 1) -> float:
    """Return the relative change of the velocity in a first `optimizer` step, per unit of learning rate.

    A copy of `network` takes one small step on `batch`, which runs in `parts`. Of a network with an adapter, only that
    moves. The change is relative to the norm of the true velocities, and the result is at least 1.
    """
    probe = network.in_float32().clone().unfreeze(from_scratch=False).eval()
    probe_optimizer = OPTIMIZERS[optimizer](probe, _PROBE_LR, None, False)  # default momentum, not fused
    micro_batches, before = batch.split(min(parts, len(batch.x))), []
    for part in micro_batches:
        output = probe(part.x, part.t, part.labels)
        (mse_loss(output, part.u) * (len(part.x) / len(batch.x))).backward()
        before.append(output.detach())
    probe_optimizer.step()
    with torch.no_grad():
        change = torch.cat([probe(part.x, part.t, part.labels) for part in micro_batches]) - torch.cat(before)
        return max(float(change.norm() / batch.u.norm()) / _PROBE_LR, 1.0)
