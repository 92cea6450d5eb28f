"""Cooperation between the processes of one job. With a single process, each function is the obvious no-op."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")

# Ranks wait for as long as another job takes to train the shared teacher.
_PATIENCE = timedelta(days=14)
_group: Any = None


@contextmanager
def joined(address: str, index: int, count: int, cuda: bool) -> Iterator[None]:
    """Join the job's processes. Gradients use the default group; all else goes over gloo, on the CPU."""
    global _group
    dist.init_process_group("nccl" if cuda else "gloo", address, _PATIENCE, world_size=count, rank=index)
    _group = dist.new_group(backend="gloo", timeout=_PATIENCE)
    try:
        yield
    finally:
        _group = None
        dist.destroy_process_group()


def rank() -> int:
    return 0 if _group is None else dist.get_rank()


def size() -> int:
    return 1 if _group is None else dist.get_world_size()


def first(work: Callable[[], T]) -> T:
    """Do `work` on rank 0, as if it were alone, and give every rank its result or its error."""
    global _group
    if _group is None:
        return work()
    outcome: list[Any] = [None, None]
    if rank() == 0:
        group, _group = _group, None
        try:
            outcome[0] = work()
        except Exception as error:
            outcome[1] = error
        finally:
            _group = group
    dist.broadcast_object_list(outcome, src=0, group=_group)
    if outcome[1] is not None:
        raise outcome[1]
    return outcome[0]


def total(value: Tensor) -> Tensor:
    """The sum over ranks, on the CPU."""
    value = value.detach().to("cpu", copy=True)
    if _group is not None:
        dist.all_reduce(value, group=_group)
    return value


def any_of(*flags: bool) -> list[bool]:
    """For each flag, whether some rank raises it."""
    return list(flags) if _group is None else total(torch.tensor(flags, dtype=torch.int32)).bool().tolist()


def gather(value: T) -> list[T]:
    """Every rank's value, in rank order."""
    if _group is None:
        return [value]
    values: list[Any] = [None] * size()
    dist.all_gather_object(values, value, group=_group)
    return values


def share(items: range) -> range:
    """This rank's contiguous part of `items`. Nothing is padded, so a part may be empty."""
    return items[len(items) * rank() // size() : len(items) * (rank() + 1) // size()]
