"""Starting a job's processes, or joining those that Slurm or torchrun started.

Every process runs the whole workflow, so that validation and sampling are shared out as training is.
Lightning's own launchers cover one `fit` only, and its `ddp` launcher would rerun a whole sweep.
"""

import logging
import os
import signal
import sys
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from multiprocessing import connection, get_context, parent_process
from tempfile import TemporaryDirectory
from threading import Thread

import torch

from rfdistill.errors import UserError, require
from rfdistill.runtime import console, ranks, signals, slurm
from rfdistill.runtime.devices import should_use_cuda
from rfdistill.runtime.hardware import tune_process
from rfdistill.settings.experiment import TrainerSettings

_GRACE = 90  # seconds to save in, of the two minutes that Slurm gives

Work = Callable[[torch.device], object]


@dataclass(frozen=True)
class ProcessInfo:
    """One process's place in its job."""

    rank: int = 0
    local_rank: int = 0
    size: int = 1
    address: str = ""
    patience: float = 1800.0


def launch(work: Work, trainer: TrainerSettings) -> None:
    """Call `work(device)` in each of the job's processes."""
    cuda = should_use_cuda(trainer.accelerator)
    given = _given_place()
    asked = (trainer.devices or 1) * (trainer.nodes or 1)
    if given:
        require(
            trainer.devices is None or trainer.devices * (trainer.nodes or 1) == given.size,
            f"trainer.devices × trainer.nodes is {asked}, but the launcher started {given.size} tasks: "
            "leave both unset, or start one task for each device.",
        )
    else:
        require(
            (trainer.nodes or 1) == 1,
            f"trainer.nodes={trainer.nodes} needs a launcher: use hydra/launcher=slurm, srun or torchrun.",
        )
        require(
            not cuda or asked <= torch.cuda.device_count(),
            f"trainer.devices={asked}, but torch sees {torch.cuda.device_count()} GPUs: ask for no more.",
        )
    try:
        if given or asked == 1:
            _take_part(work, replace(given or ProcessInfo(), patience=trainer.timeout_seconds), cuda)
        else:
            with TemporaryDirectory() as meeting:  # a file, since jobs on one node would race for a free port
                _spawn(work, ProcessInfo(0, 0, asked, f"file://{meeting}/ranks", trainer.timeout_seconds), cuda)
    except signals.Interrupted as stop:
        if stop.number == signal.SIGUSR2 and callable(requeue := signal.getsignal(signal.SIGUSR2)):
            requeue(stop.number, None)  # submitit's handler: on rank 0 it requeues the job and exits
            if given:
                time.sleep(60)  # another rank that left first could take rank 0 down before it has
        raise


def _given_place() -> ProcessInfo | None:
    env = os.environ
    if int(env.get("WORLD_SIZE", 1)) > 1 and "LOCAL_RANK" in env:
        return ProcessInfo(int(env["RANK"]), int(env["LOCAL_RANK"]), int(env["WORLD_SIZE"]), "env://")
    if (tasks := slurm.count_step_tasks()) > 1:
        return ProcessInfo(
            int(env["SLURM_PROCID"]), int(env.get("SLURM_LOCALID", 0)), tasks, slurm.rendezvous_address()
        )
    return None


def _take_part(work: Work, place: ProcessInfo, cuda: bool) -> None:
    device = torch.device("cpu")
    if cuda:
        # With --gpus-per-task, each task sees only its own GPU.
        device = torch.device("cuda", place.local_rank % torch.cuda.device_count())
        torch.cuda.set_device(device)
    tune_process(device)
    if place.rank:
        logging.getLogger("rfdistill").setLevel(logging.ERROR)
    group = (
        ranks.join_process_group(place.address, place.rank, place.size, cuda, place.patience)
        if place.size > 1
        else nullcontext()
    )
    with signals.handle_signals(), group:
        work(device)


def _spawn(work: Work, shared: ProcessInfo, cuda: bool) -> None:
    context, count = get_context("spawn"), shared.size
    errors = context.SimpleQueue()
    threads = max(1, torch.get_num_threads() // count)
    children = [
        context.Process(target=_child, args=(work, replace(shared, rank=i, local_rank=i), cuda, threads, errors.put))
        for i in range(count)
    ]
    for child in children:
        child.start()
    try:
        with signals.handle_signals():
            connection.wait([child.sentinel for child in children])
            if not any(child.exitcode for child in children):
                for child in children:
                    child.join()
    finally:
        for child in children:
            child.terminate()  # SIGTERM: those still training save first
        deadline = time.monotonic() + _GRACE
        for child in children:
            child.join(max(0.0, deadline - time.monotonic()))
            child.kill()  # one that is stuck in a collective hears no other signal
            child.join()
    if not errors.empty():
        raise errors.get()
    codes = [child.exitcode for child in children]
    if 128 + signal.SIGUSR2 in codes:  # Slurm's warning reached them first
        raise signals.Interrupted(signal.SIGUSR2)
    if any(codes):
        raise UserError(f"The job's processes ended with statuses {codes}: the same command continues it.")


def _child(work: Work, place: ProcessInfo, cuda: bool, threads: int, report: Callable[[Exception], None]) -> None:
    console.configure_console()
    torch.set_num_threads(threads)
    os.environ["OMP_NUM_THREADS"] = str(threads)  # without it, Lightning gives every rank all the cores
    if sys.platform == "linux":  # all ranks are on this machine
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    Thread(target=_follow_parent, daemon=True).start()
    try:
        _take_part(work, place, cuda)
    except (UserError, OSError) as error:
        report(error)
        sys.exit(1)


def _follow_parent() -> None:
    """An orphan would keep the run directory locked."""
    if parent := parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGKILL)
