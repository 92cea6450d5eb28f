"""Trying a run's hungriest training steps before any training, to choose the gradient accumulation that fits."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor

from rfdistill.errors import UserError
from rfdistill.models.lora import add_adapter
from rfdistill.models.network import Network
from rfdistill.runs.inputs import RunInputs
from rfdistill.runtime import ranks
from rfdistill.runtime.hardware import PrecisionConfig
from rfdistill.settings.experiment import ExperimentSettings
from rfdistill.training.optimizers import count_state_bytes

log = logging.getLogger(__name__)

_BATCH_VALUES, _LEAST_BATCH, _MOST_BATCH = 2**17, 32, 1024  # that keep a CPU core busy, and bounds on the rows
_GPU_FACTOR = 8
HEADROOM = 0.05  # of the device's memory, for fragments and for what the optimiser's step allocates


@dataclass(frozen=True)
class TrialStep:
    """A training step: its `loss` for a network on so many samples, its `optimizer`, and its batch size."""

    loss: Callable[[Network, int], Tensor]
    optimizer: str
    batch_size: int = 0


def compute_plain_loss(shape: tuple[int, ...], network: Network, count: int) -> Tensor:
    """Return a loss from one call of `network` on `count` points of `shape`, as flow matching makes it."""
    x = torch.zeros(count, *shape, device=network.device)
    return network(x, x.new_full((count,), 0.5), network.make_stand_in(x)).square().mean()


def fit_to_device(
    settings: ExperimentSettings, inputs: RunInputs, lora_rank: int | None, steps: Sequence[TrialStep]
) -> RunInputs:
    """Return `inputs` with the accumulation at which each of `steps` fits a GPU.

    On a CPU nothing is tried, since the system would kill the process and raise no error.
    """
    device, first = inputs.teacher.device, settings.trainer.accumulate
    if device.type != "cuda":
        return inputs
    found = _find_fit_on_device(inputs, lora_rank, steps, first)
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


def find_largest_batch(inputs: RunInputs, lora_rank: int | None, steps: Sequence[TrialStep]) -> int:
    """Return the batch size beyond which the device gains little, or less if `steps` would not fit a GPU in one piece.

    It goes by the size of an example: a batch of small ones would wait for the host, and not for the device.
    """
    device, conditions = inputs.teacher.device, inputs.splits.train.conditions.values()
    values = math.prod(inputs.point_shape) + sum(math.prod(array.shape[1:]) for array in conditions)
    size = 2 ** int(math.log2(min(max(_BATCH_VALUES / values, _LEAST_BATCH), _MOST_BATCH)))
    if device.type != "cuda":
        return size * ranks.get_world_size() if size % ranks.get_world_size() else size
    size, least = (count * ranks.get_world_size() for count in (_GPU_FACTOR * size, _LEAST_BATCH))
    while size > least:
        if _find_fit_on_device(inputs, lora_rank, [replace(step, batch_size=size) for step in steps], 1) == (1, False):
            break
        size //= 2
    return size


def _find_fit_on_device(
    inputs: RunInputs, lora_rank: int | None, steps: Sequence[TrialStep], first: int
) -> tuple[int, bool] | None:
    """Return what `find_fit` does for the run's teacher on its GPU, where `steps` have the global batch sizes."""
    network = add_adapter(inputs.teacher, lora_rank).with_precision(PrecisionConfig(inputs.dtype))
    headroom = round(HEADROOM * torch.cuda.get_device_properties(network.device).total_memory)
    local = [replace(step, batch_size=step.batch_size // ranks.get_world_size()) for step in steps]
    return find_fit(network, local, first, headroom)


def find_fit(network: Network, steps: Sequence[TrialStep], first: int, headroom: int) -> tuple[int, bool] | None:
    """Return the accumulation at which each of `steps` runs on all ranks, or None.

    It is the least multiple of `first` that divides every batch size. With it comes whether calls must be recomputed,
    which is the last resort. `headroom` is how many bytes must be left over.
    """
    assert network.precision is not None
    sizes = [step.batch_size for step in steps]
    choices = [n for n in range(first, min(sizes) + 1, first) if not any(size % n for size in sizes)]
    for recompute, accumulate in product((False, True), choices):
        tried, has_failed = network.with_precision(replace(network.precision, recompute=recompute)), False
        try:
            for step in steps:
                _try_step(tried, step, step.batch_size // accumulate, headroom)
        except RuntimeError as error:
            # With `cudnn.benchmark`, a lack of memory can show as a lack of algorithms.
            if not isinstance(error, torch.OutOfMemoryError) and "unable to find an engine" not in str(error):
                raise
            has_failed = True
        if not ranks.all_reduce_any(has_failed)[0]:
            return accumulate, recompute
    return None


@torch.enable_grad()
def _try_step(network: Network, step: TrialStep, count: int, headroom: int) -> None:
    """Run a copy of `network` forward and backward on `count` samples, beside as much memory as training holds."""
    trained = network.clone().unfreeze(from_scratch=False)
    average = sum(weight.nbytes for weight in trained.parameters() if weight.requires_grad)
    size = average + count_state_bytes(trained, step.optimizer) + headroom
    held = torch.empty(size, dtype=torch.uint8, device=network.device)
    for weight in trained.parameters():
        weight.grad = torch.zeros_like(weight) if weight.requires_grad else None
    step.loss(trained, count).backward()
    del held
