"""Trying a run's hungriest training steps before any training, to choose the gradient accumulation that fits."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from operator import attrgetter

import torch
from torch import Tensor

from rfdistill.errors import UserError
from rfdistill.models.lora import add_adapter
from rfdistill.models.network import Network
from rfdistill.runs.inputs import RunInputs
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import PrecisionConfig
from rfdistill.settings.experiment import ExperimentSettings

log = logging.getLogger(__name__)

_STATE_COPIES = 3  # of the trained weights, beside their gradient: the EMA, and Adam's two moments
HEADROOM = 0.05  # of the device's memory, for fragments and for what the optimiser's step allocates

Loss = Callable[[Network, int], Tensor]  # computes a stage's loss for a network, on that many samples


def compute_plain_loss(shape: tuple[int, ...], network: Network, count: int) -> Tensor:
    """Return a loss from one call of `network` on `count` points of `shape`, as flow matching makes it."""
    x = torch.zeros(count, *shape, device=network.device)
    return network(x, x.new_full((count,), 0.5), network.make_stand_in(x)).square().mean()


def fit_to_device(
    settings: ExperimentSettings, inputs: RunInputs, lora_rank: int | None, losses: Sequence[tuple[str, Loss]]
) -> RunInputs:
    """Return `inputs` with the accumulation at which each of `losses` fits a GPU, at the batch size that its key sets.

    On a CPU nothing is tried, since the system would kill the process and raise no error.
    """
    device, first = inputs.teacher.device, settings.trainer.accumulate
    if device.type != "cuda":
        return inputs
    network = add_adapter(inputs.teacher, lora_rank).with_precision(PrecisionConfig(inputs.dtype))
    steps = [(loss, attrgetter(key)(settings) // ranks.get_world_size()) for key, loss in losses]
    headroom = round(HEADROOM * torch.cuda.get_device_properties(device).total_memory)
    found = find_fit(network, steps, first, headroom)
    if found is None:
        raise UserError(
            f"A training step does not fit {device} even with the fewest samples: "
            + ("use a larger GPU." if lora_rank else "train an adapter, as with improve.lora=16 or student.lora=16.")
        )
    accumulate, recompute = found
    if (accumulate, recompute) != (first, False):
        again = ", and repeats each call in the backward pass" if recompute else ""
        log.info("A whole batch does not fit the GPU, so this run uses trainer.accumulate=%d%s.", accumulate, again)
    return replace(inputs, accumulate=accumulate, recompute=recompute)


def find_fit(network: Network, steps: list[tuple[Loss, int]], first: int, headroom: int) -> tuple[int, bool] | None:
    """Return the accumulation at which each of `steps`, a loss and its batch size, runs on all ranks, or None.

    It is the least multiple of `first` that divides every batch size. With it comes whether calls must be recomputed,
    which is the last resort. `headroom` is how many bytes must be left over.
    """
    assert network.precision is not None
    sizes = [size for _, size in steps]
    choices = [n for n in range(first, min(sizes) + 1, first) if not any(size % n for size in sizes)]
    for recompute, accumulate in product((False, True), choices):
        tried, has_failed = network.with_precision(replace(network.precision, recompute=recompute)), False
        try:
            for loss, size in steps:
                _try_step(tried, loss, size // accumulate, headroom)
        except torch.OutOfMemoryError:
            has_failed = True
        if not ranks.all_reduce_any(has_failed)[0]:
            return accumulate, recompute
    return None


@torch.enable_grad()
def _try_step(network: Network, loss: Loss, count: int, headroom: int) -> None:
    """Run a copy of `network` forward and backward on `count` samples, beside as much memory as training holds."""
    trained = network.clone().unfreeze(from_scratch=False)
    size = sum(weight.nbytes for weight in trained.parameters() if weight.requires_grad)
    held = torch.empty(_STATE_COPIES * size + headroom, dtype=torch.uint8, device=network.device)
    for weight in trained.parameters():
        weight.grad = torch.zeros_like(weight) if weight.requires_grad else None
    loss(trained, count).backward()
    del held
