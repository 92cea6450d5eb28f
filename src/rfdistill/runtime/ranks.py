"""Communication between the processes (ranks) of one job. Each function also works in a single process."""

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

_MAX_HEARTBEAT_SECONDS = 5.0
_group: Any = None  # the gloo group, or None while this process works alone
_heartbeat_seconds = _MAX_HEARTBEAT_SECONDS  # seconds between heartbeats


@contextmanager
def join_process_group(address: str, rank: int, world_size: int, cuda: bool, timeout_seconds: float) -> Iterator[None]:
    """Join the job's process group for the length of the block, or raise a UserError if the ranks do not all meet.

    Gradients use the default group; all else goes over gloo, on the CPU.
    A rank that is silent for `timeout_seconds` ends the job, so that the others give up their GPUs.
    """
    global _group, _heartbeat_seconds
    timeout = timedelta(seconds=timeout_seconds)
    outcome: list[Any] = []

    def connect() -> None:
        """Initialise torch.distributed, and append the new gloo group, or the error, to `outcome`."""
        try:
            dist.init_process_group("nccl" if cuda else "gloo", address, timeout, world_size=world_size, rank=rank)
            outcome.append(dist.new_group(backend="gloo", timeout=timeout))
        except Exception as error:
            outcome.append(error)

    # In a thread, since Python handles no signal while it waits inside torch.
    thread = Thread(target=connect, daemon=True)
    thread.start()
    thread.join()
    if isinstance(outcome[0], Exception):
        raise UserError(
            f"The job's {world_size} processes did not all meet ({summarize_error(outcome[0])}): "
            f"start rfdistill in every task, as in srun -n {world_size} rfdistill …, or in a job of one task."
        ) from outcome[0]
    _group, _heartbeat_seconds = outcome[0], min(_MAX_HEARTBEAT_SECONDS, timeout_seconds / 4)
    try:
        yield
    finally:
        _group = None
        dist.destroy_process_group()


def get_rank() -> int:
    """Return this process's rank: 0 if it is alone, or inside `run_on_rank_zero`."""
    return 0 if _group is None else dist.get_rank()


def get_world_size() -> int:
    """Return the number of ranks: 1 if this process is alone, or inside `run_on_rank_zero`."""
    return 1 if _group is None else dist.get_world_size()


def run_on_rank_zero(work: Callable[[], T]) -> T:
    """Call `work` on rank 0 only, as if it were alone, and give every rank its result or raise its error on all.

    That may take days, as when another job trains the shared teacher, so rank 0 sends heartbeats meanwhile.
    """
    global _group
    if _group is None:
        return work()
    outcome: list[Any] = [None, None, False]  # result, error, done
    if get_rank() == 0:
        group, _group = _group, None
        try:
            with _keep_ranks_waiting(group):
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
def _keep_ranks_waiting(group: Any) -> Iterator[None]:
    """Broadcast "not done yet" from a thread during the block, so that the ranks that wait do not time out."""
    done = Event()

    def send_heartbeats() -> None:
        """Tell the other ranks at regular intervals that rank 0 is still working, until `done` is set."""
        with suppress(RuntimeError):  # a rank that is gone shows again in the next broadcast
            while not done.wait(_heartbeat_seconds):
                dist.broadcast_object_list([None, None, False], src=0, group=group)

    thread = Thread(target=send_heartbeats, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def all_reduce_sum(value: Tensor) -> Tensor:
    """Return the sum of a tensor over all ranks, as a new tensor on the CPU."""
    value = value.detach().to("cpu", copy=True)
    if _group is not None:
        dist.all_reduce(value, group=_group)
    return value


def all_reduce_any(*flags: bool) -> list[bool]:
    """Return, for each flag, whether it is true on any rank."""
    return list(flags) if _group is None else all_reduce_sum(torch.tensor(flags, dtype=torch.int32)).bool().tolist()


def all_gather(value: T) -> list[T]:
    """Return every rank's value, in rank order. It may be any object that can be pickled."""
    if _group is None:
        return [value]
    values: list[Any] = [None] * get_world_size()
    dist.all_gather_object(values, value, group=_group)
    return values


def shard_range(items: range) -> range:
    """Return this rank's contiguous shard of `items`. Nothing is padded, so a shard may be empty."""
    rank, world_size = get_rank(), get_world_size()
    return items[len(items) * rank // world_size : len(items) * (rank + 1) // world_size]
