"""Learning rates from how far a step moves the network's velocity, whatever its width and kind."""

import torch
from torch.nn.functional import mse_loss

from rfdistill.flow.path import Interpolant
from rfdistill.models.network import Network
from rfdistill.training.optimizers import OPTIMIZERS

_SMALL_STEP = 1e-5


def measure_lr_sensitivity(network: Network, optimizer: str, batch: Interpolant) -> float:
    """The velocity's change for each unit of rate in the `optimizer`'s first step, as a share of its size."""
    moved = network.in_float32().clone().unfreeze(afresh=False).eval()
    stepper = OPTIMIZERS[optimizer](moved, _SMALL_STEP, None, False)
    before = moved(batch.x, batch.t, batch.labels)
    mse_loss(before, batch.u).backward()
    stepper.step()
    with torch.no_grad():
        change = moved(batch.x, batch.t, batch.labels) - before
        return max(float(change.norm() / batch.u.norm()) / _SMALL_STEP, 1.0)
