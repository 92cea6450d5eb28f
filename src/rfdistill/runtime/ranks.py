"""Cooperation between the processes of one job. With a single process, each function is the obvious no-op."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from threading import Event, Thread
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from rfdistill.errors import UserError, summarize_error

T = TypeVar("T")

_LONGEST_BEAT = 5.0  # seconds
_group: Any = None
_beat = _LONGEST_BEAT


@contextmanager
def join_process_group(address: str, index: int, count: int, cuda: bool, patience: float) -> Iterator[None]:
    """Join the job's processes. Gradients use the default group; all else goes over gloo, on the CPU.

    A rank that is silent for `patience` seconds ends the job, so that the others give up their GPUs.
    """
    global _group, _beat
    timeout = timedelta(seconds=patience)
    found: list[Any] = []

    def meet() -> None:
        try:
            dist.init_process_group("nccl" if cuda else "gloo", address, timeout, world_size=count, rank=index)
            found.append(dist.new_group(backend="gloo", timeout=timeout))
        except Exception as error:
            found.append(error)

    # In a thread, since Python handles no signal while it waits inside torch.
    meeting = Thread(target=meet, daemon=True)
    meeting.start()
    meeting.join()
    if isinstance(found[0], Exception):
        raise UserError(
            f"The job's {count} processes did not all meet ({summarize_error(found[0])}): start rfdistill in every task, "
            f"as in srun -n {count} rfdistill …, or in a job of one task."
        ) from found[0]
    _group, _beat = found[0], min(_LONGEST_BEAT, patience / 4)
    try:
        yield
    finally:
        _group = None
        dist.destroy_process_group()


def get_rank() -> int:
    return 0 if _group is None else dist.get_rank()


def get_world_size() -> int:
    return 1 if _group is None else dist.get_world_size()


def run_on_rank_zero(work: Callable[[], T]) -> T:
    """Do `work` on rank 0, as if it were alone, and give every rank its result or its error.

    That may take days, as when another job trains the shared teacher, so rank 0 keeps saying that it is alive.
    """
    global _group
    if _group is None:
        return work()
    outcome: list[Any] = [None, None, False]  # result, error, done
    if get_rank() == 0:
        group, _group = _group, None
        try:
            with _beating(group):
                outcome[0] = work()
        except Exception as error:
            outcome[1] = error
        finally:
            _group, outcome[2] = group, True
    while True:
        dist.broadcast_object_list(outcome, src=0, group=_group)
        if outcome[1] is not None:
            raise outcome[1]
        if outcome[2]:
            return outcome[0]


@contextmanager
def _beating(group: Any) -> Iterator[None]:
    done = Event()

    def beat() -> None:
        with suppress(RuntimeError):  # a rank that is gone shows again in the next broadcast
            while not done.wait(_beat):
                dist.broadcast_object_list([None, None, False], src=0, group=group)

    thread = Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def all_reduce_sum(value: Tensor) -> Tensor:
    """The sum over ranks, on the CPU."""
    value = value.detach().to("cpu", copy=True)
    if _group is not None:
        dist.all_reduce(value, group=_group)
    return value


def all_reduce_any(*flags: bool) -> list[bool]:
    """For each flag, whether some rank raises it."""
    return list(flags) if _group is None else all_reduce_sum(torch.tensor(flags, dtype=torch.int32)).bool().tolist()


def all_gather(value: T) -> list[T]:
    """Every rank's value, in rank order."""
    if _group is None:
        return [value]
    values: list[Any] = [None] * get_world_size()
    dist.all_gather_object(values, value, group=_group)
    return values


def shard_range(items: range) -> range:
    """This rank's contiguous part of `items`. Nothing is padded, so a part may be empty."""
    return items[len(items) * get_rank() // get_world_size() : len(items) * (get_rank() + 1) // get_world_size()]
