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
from dataclasses import dataclass
from multiprocessing import connection, get_context, parent_process
from tempfile import TemporaryDirectory
from threading import Thread

import torch
from lightning.fabric.plugins.environments import SLURMEnvironment

from rfdistill.errors import UserError, require
from rfdistill.runtime import console, ranks, signals
from rfdistill.runtime.hardware import prepare, wants_cuda
from rfdistill.settings.experiment import TrainerSettings

Work = Callable[[torch.device], object]


@dataclass(frozen=True)
class Place:
    """One process's place in its job."""

    rank: int = 0
    local_rank: int = 0
    size: int = 1
    address: str = ""


def launch(work: Work, trainer: TrainerSettings) -> None:
    """Call `work(device)` in each of the job's processes."""
    cuda = wants_cuda(trainer.accelerator)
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
    if given or asked == 1:
        _take_part(work, given or Place(), cuda)
    else:
        with TemporaryDirectory() as meeting:  # a file, since jobs on one node would race for a free port
            _spawn(work, asked, cuda, f"file://{meeting}/ranks")


def _given_place() -> Place | None:
    env = os.environ
    if int(env.get("WORLD_SIZE", 1)) > 1 and "LOCAL_RANK" in env:
        return Place(int(env["RANK"]), int(env["LOCAL_RANK"]), int(env["WORLD_SIZE"]), "env://")
    # The step's count, since SLURM_NTASKS is also set in a batch script that never calls srun.
    if int(env.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        slurm = SLURMEnvironment(auto_requeue=False)
        address = f"tcp://{slurm.main_address}:{slurm.main_port}"
        return Place(slurm.global_rank(), slurm.local_rank(), int(env["SLURM_STEP_NUM_TASKS"]), address)
    return None


def _take_part(work: Work, place: Place, cuda: bool) -> None:
    device = torch.device("cpu")
    if cuda:
        # With --gpus-per-task, each task sees only its own GPU.
        device = torch.device("cuda", place.local_rank % torch.cuda.device_count())
        torch.cuda.set_device(device)
    prepare(device)
    if place.rank:
        logging.getLogger("rfdistill").setLevel(logging.ERROR)
    group = ranks.joined(place.address, place.rank, place.size, cuda) if place.size > 1 else nullcontext()
    try:
        with signals.watched(), group:
            work(device)
    except signals.Interrupted as stop:
        if stop.number == signal.SIGUSR2 and callable(requeue := signal.getsignal(signal.SIGUSR2)):
            requeue(stop.number, None)  # submitit's handler: on rank 0 it requeues the job and exits
            time.sleep(60)  # another rank that left first could take rank 0 down before it has
        raise


def _spawn(work: Work, count: int, cuda: bool, address: str) -> None:
    context = get_context("spawn")
    errors = context.SimpleQueue()
    threads = max(1, torch.get_num_threads() // count)
    children = [
        context.Process(target=_child, args=(work, Place(i, i, count, address), cuda, threads, errors.put))
        for i in range(count)
    ]
    for child in children:
        child.start()
    try:
        with signals.watched():
            connection.wait([child.sentinel for child in children])
            if not any(child.exitcode for child in children):
                for child in children:
                    child.join()
    finally:
        for child in children:
            child.terminate()  # SIGTERM: those still training save first
        for child in children:
            child.join()
    if not errors.empty():
        raise errors.get()
    codes = [child.exitcode for child in children]
    if any(codes):
        raise UserError(f"The job's processes ended with statuses {codes}: the same command continues it.")


def _child(work: Work, place: Place, cuda: bool, threads: int, report: Callable[[Exception], None]) -> None:
    console.configure()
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
