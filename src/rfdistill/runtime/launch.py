"""The start of a job's processes, one for each device, or the joining of those that Slurm or torchrun started.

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

_GRACE_SECONDS = 90  # to save a checkpoint in, of the two minutes that Slurm gives

Work = Callable[[torch.device], object]


@dataclass(frozen=True)
class ProcessInfo:
    """What a process needs to join its job: its ranks, the number of processes, where they meet, and the time-out."""

    rank: int = 0
    local_rank: int = 0
    world_size: int = 1
    address: str = ""
    timeout_seconds: float = 1800.0


def launch(work: Work, trainer: TrainerSettings) -> None:
    """Call `work(device)` in each of the job's processes, one for each device.

    Several are spawned here, unless torchrun or srun has started them.
    If Slurm's warning of the time limit stops the work, let submitit requeue the job.
    """
    cuda = should_use_cuda(trainer.accelerator)
    launched = _read_launcher_environment()
    requested = (trainer.devices or 1) * (trainer.nodes or 1)
    if launched:
        require(
            trainer.devices is None or trainer.devices * (trainer.nodes or 1) == launched.world_size,
            f"trainer.devices × trainer.nodes is {requested}, but the launcher started {launched.world_size} tasks: "
            "leave both unset, or start one task for each device.",
        )
    else:
        require(
            (trainer.nodes or 1) == 1,
            f"trainer.nodes={trainer.nodes} needs a launcher: use hydra/launcher=slurm, srun or torchrun.",
        )
        require(
            not cuda or requested <= torch.cuda.device_count(),
            f"trainer.devices={requested}, but torch sees {torch.cuda.device_count()} GPUs: ask for no more.",
        )
    try:
        if launched or requested == 1:
            _run_as_rank(work, replace(launched or ProcessInfo(), timeout_seconds=trainer.timeout_seconds), cuda)
        else:
            with TemporaryDirectory() as folder:  # a file, since jobs on one node would race for a free port
                address = f"file://{folder}/ranks"
                shared = ProcessInfo(world_size=requested, address=address, timeout_seconds=trainer.timeout_seconds)
                _spawn_ranks(work, shared, cuda)
    except signals.Interrupted as stop:
        if stop.number == signal.SIGUSR2 and callable(requeue := signal.getsignal(signal.SIGUSR2)):
            requeue(stop.number, None)  # submitit's handler: on rank 0 it requeues the job and exits
            if launched:
                time.sleep(60)  # another rank that left first could take rank 0 down before it has requeued
        raise


def _read_launcher_environment() -> ProcessInfo | None:
    """Return this process's place in its job if torchrun or srun started it as one of several, or else None."""
    env = os.environ
    if int(env.get("WORLD_SIZE", 1)) > 1 and "LOCAL_RANK" in env:
        return ProcessInfo(
            rank=int(env["RANK"]),
            local_rank=int(env["LOCAL_RANK"]),
            world_size=int(env["WORLD_SIZE"]),
            address="env://",
        )
    if (tasks := slurm.count_step_tasks()) > 1:
        return ProcessInfo(
            rank=int(env["SLURM_PROCID"]),
            local_rank=int(env.get("SLURM_LOCALID", 0)),
            world_size=tasks,
            address=slurm.rendezvous_address(),
        )
    return None


def _run_as_rank(work: Work, process: ProcessInfo, cuda: bool) -> None:
    """Run `work` as one rank: pick its device, join the other ranks if there are any, and handle stop signals."""
    device = torch.device("cpu")
    if cuda:
        # With --gpus-per-task, each task sees only its own GPU.
        device = torch.device("cuda", process.local_rank % torch.cuda.device_count())
        torch.cuda.set_device(device)
    tune_process(device)
    if process.rank:
        logging.getLogger("rfdistill").setLevel(logging.ERROR)
    group = (
        ranks.join_process_group(process.address, process.rank, process.world_size, cuda, process.timeout_seconds)
        if process.world_size > 1
        else nullcontext()
    )
    with signals.handle_signals(), group:
        work(device)


def _spawn_ranks(work: Work, shared: ProcessInfo, cuda: bool) -> None:
    """Run `work` in one new process for each rank on this machine, and wait for them all.

    If one fails or a signal arrives, stop the others, give them time to save, and raise the cause.
    """
    context, count = get_context("spawn"), shared.world_size
    errors = context.SimpleQueue()
    threads = max(1, torch.get_num_threads() // count)
    children = [
        context.Process(
            target=_run_child, args=(work, replace(shared, rank=i, local_rank=i), cuda, threads, errors.put)
        )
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
        deadline = time.monotonic() + _GRACE_SECONDS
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


def _run_child(
    work: Work, process: ProcessInfo, cuda: bool, threads: int, send_error: Callable[[Exception], None]
) -> None:
    """Set up a spawned process and run `work` as its rank. A UserError or OSError goes to the parent, to be raised."""
    console.configure_console()
    torch.set_num_threads(threads)
    os.environ["OMP_NUM_THREADS"] = str(threads)  # without it, Lightning gives every rank all the cores
    if sys.platform == "linux":  # all ranks are on this machine
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    Thread(target=_exit_with_parent, daemon=True).start()
    try:
        _run_as_rank(work, process, cuda)
    except (UserError, OSError) as error:
        send_error(error)
        sys.exit(1)


def _exit_with_parent() -> None:
    """Wait for the parent process to end, then kill this one: an orphan would keep the run directory locked."""
    if parent := parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGKILL)
