"""Runs a private one-node Slurm on loopback. Its daemons stay in the foreground, and are stopped by process id."""

import os
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch")
CONFIG = """
ClusterName=rfdistill
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=16 RealMemory=200000 State=UNKNOWN
PartitionName=test Nodes=localhost Default=YES State=UP
"""


def command_output(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=60).stdout


def wait_for(condition, description, seconds=400):
    """Poll `condition` until it returns something true, and return that. Fail after `seconds`."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {description}"
        time.sleep(0.2)
    return result


def _free_ports():
    with socket.socket() as first, socket.socket() as second:
        first.bind(("127.0.0.1", 0))
        second.bind(("127.0.0.1", 0))
        return first.getsockname()[1], second.getsockname()[1]


@contextmanager
def _run_daemon(folder, *command):
    """Keep `command` running while the context is open, with its log in `folder`."""
    with (folder / f"{command[0]}.log").open("w") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log)
    try:
        yield
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()


@contextmanager
def private_cluster(folder, monkeypatch):
    """Run munge and Slurm from `folder` while the context is open, and point Slurm's commands at them."""
    (folder / "slurm.conf").write_text(CONFIG.format(folder=folder, ports=_free_ports()))
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    (folder / "state").mkdir()
    (folder / "spool").mkdir()
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
    with ExitStack() as running:
        running.enter_context(_run_daemon(folder, "munged", "-F", "--force", f"--socket={folder}/munge.socket", *files))
        wait_for((folder / "munge.socket").exists, "munged", 30)
        running.enter_context(_run_daemon(folder, "slurmctld", "-D"))
        running.enter_context(_run_daemon(folder, "slurmd", "-D", "-N", "localhost"))
        wait_for(lambda: "idle" in command_output("sinfo", "-h"), "the node", 60)
        try:
            yield
        finally:
            command_output("scancel", "--partition=test")
            wait_for(lambda: not command_output("squeue", "-h"), "the queue to empty", 90)
