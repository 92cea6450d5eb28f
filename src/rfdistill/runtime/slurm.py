"""What Slurm's environment variables say about this process and its job."""

import os
import time

from lightning.fabric.plugins.environments import SLURMEnvironment


def count_step_tasks() -> int:
    """Return how many copies of this process `srun` started: 1 outside `srun`, or in an interactive shell."""
    # The step's count, since SLURM_NTASKS is also set in a batch script that never calls srun.
    tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))
    # In a shell from `srun --pty`, the task is the shell, and nothing runs what is typed there in the other tasks.
    in_shell = "SLURM_PTY_PORT" in os.environ and os.environ.get("SLURM_TASK_PID") != str(os.getpid())
    return 1 if in_shell and int(os.environ.get("SLURM_PROCID", 0)) == 0 else tasks


def rendezvous_address() -> str:
    """Return the TCP address at which the tasks of this Slurm step meet: its first node, and a port from its ids."""
    env = os.environ
    nodes = env.get("SLURM_STEP_NODELIST") or env.get("SLURM_NODELIST", "127.0.0.1")
    host = env.get("MASTER_ADDR") or SLURMEnvironment.resolve_root_node_address(nodes)
    # Jobs, and the steps of one job, may share a node.
    port = (
        env.get("MASTER_PORT")
        or 15000 + (int(env.get("SLURM_JOB_ID", 0)) * 61 + int(env.get("SLURM_STEP_ID", 0))) % 15000
    )
    return f"tcp://{host}:{port}"


def seconds_left() -> float | None:
    """Return the seconds until the job's time limit, or None if Slurm does not say."""
    end = os.environ.get("SLURM_JOB_END_TIME", "")
    return int(end) - time.time() if end.isdecimal() else None
