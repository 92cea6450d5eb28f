"""Measuring how far an optimiser step moves a network's velocity, to set learning rates for any architecture."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import fmean

import torch
from torch.nn.functional import mse_loss

from rfdistill.data.batches import TrainingStream
from rfdistill.flow.path import Interpolant, broadcast_like
from rfdistill.models.network import Network
from rfdistill.runs.directory import RunDirectory
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import full_precision
from rfdistill.training.optimizers import OPTIMIZERS, set_learning_rate

_PROBE_LR = 1e-5
_BATCHES = 3
_USUAL_RATIO = 3.0  # of a whole step's change to the hidden weights' part, in the U-Nets that set matching's rate
_STARVED_RATIO = 9.0  # between a DiT's 11 and the 7 of a caption model, which loses its fit at a higher rate


@dataclass(frozen=True)
class SensitivityMeter:
    """Measures a network's sensitivity to the learning rate on batches of `stream`, once for each run `directory`.

    The network is loaded only if there is something to measure. Each batch runs in `parts`.
    """

    load_network: Callable[[], Network]
    stream: TrainingStream
    parts: int
    directory: RunDirectory

    def measure(self, optimizer: str, first_time: float = 0.0, only_hidden: bool = False) -> float:
        """Return the mean of `measure_lr_sensitivity` over a few batches, at times from `first_time` on."""

        def measure_mean() -> float:
            network = self.load_network()
            batches = (self.stream.batch(step).to(network.device) for step in range(_BATCHES))
            return fmean(
                measure_lr_sensitivity(network, optimizer, batch, first_time, self.parts, only_hidden)
                for batch in batches
            )

        name = optimizer + (f"-from-{first_time:g}" if first_time else "") + ("-hidden" if only_hidden else "")
        return self.directory.run_stage(f"sensitivity/{name}", float, lambda: ranks.run_on_rank_zero(measure_mean))

    def measure_hidden_lr_factor(self) -> float:
        """Return the factor on Muon's rate for the hidden weights, which is above 1 if they make little of a step.

        A transformer's patch embedding and biases can move its output so far that their rate is too low for the rest.
        The hidden weights never get a higher rate than they would if they were trained alone.
        """
        ratio = self.measure("muon") / self.measure("muon", only_hidden=True)
        return ratio - _USUAL_RATIO if ratio > _STARVED_RATIO else 1.0


@full_precision()  # TF32's rounding would be as large as the change that is measured
def measure_lr_sensitivity(
    network: Network,
    optimizer: str,
    batch: Interpolant,
    first_time: float = 0.0,
    parts: int = 1,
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
