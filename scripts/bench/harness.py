"""Interleaved timing, and the network and data that the pairs share."""

import logging
import re
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from statistics import median

import torch
from hydra import compose, initialize_config_dir

from rfdistill.cli.convert import resolved, typed
from rfdistill.cli.hydra_app import CONFIGS, register_resolvers
from rfdistill.runtime.hardware import Speed
from rfdistill.settings.experiment import Experiment
from rfdistill.tracking.tracker import Tracker
from rfdistill.training.fitting import Fitter
from rfdistill.workflow.inputs import Inputs, load_inputs


@dataclass
class Timing:
    seconds: list[float] = field(default_factory=list)
    megabytes: float = 0.0


def spread(values: Sequence[float]) -> str:
    return f"{median(values):.2f} [{min(values):.2f}, {max(values):.2f}]"


def report(title: str, above: Timing, below: Timing, target: str) -> None:
    """The ratio of two times, repeat by repeat, so that drift in the machine's speed cancels."""
    ratios = [a / b for a, b in zip(above.seconds, below.seconds, strict=True)]
    times = f"{median(above.seconds):.3g} s / {median(below.seconds):.3g} s"
    memory = f"peak {above.megabytes:.0f} MB / {below.megabytes:.0f} MB"
    print(f"{title}: {spread(ratios)}× (target {target}); {times}; {memory}", flush=True)


@dataclass
class Bench:
    device: torch.device
    repeats: int
    long_repeats: int
    compiling: bool
    folder: Path

    @cached_property
    def settings(self) -> Experiment:
        register_resolvers("run", "", [])
        with initialize_config_dir(str(CONFIGS), version_base="1.3"):
            return typed(Experiment, resolved(compose("run", ["experiment=fashion_mnist_cpu"])))

    @cached_property
    def inputs(self) -> Inputs:
        logging.getLogger("rfdistill").setLevel(logging.WARNING)
        return load_inputs(self.settings, self.device)

    @property
    def fitter(self) -> Fitter:
        return Fitter(self.settings.trainer, self.device, Tracker())

    @property
    def speeds(self) -> dict[str, Speed]:
        """What the presets choose here, and the same compiled."""
        tuned = {"tuned": Speed(self.inputs.dtype)}
        return tuned | ({"tuned and compiled": Speed(self.inputs.dtype, True)} if self.compiling else {})

    def race(self, sides: Mapping[str, Callable[[], object]], warm: bool = True) -> dict[str, Timing]:
        """Each side in turn, in alternating order, after one untimed call each."""
        for side in sides.values() if warm else ():
            side()
        timings = {name: Timing() for name in sides}
        for repeat in range(self.repeats):
            for name in list(sides)[:: -1 if repeat % 2 else 1]:
                self.measure(sides[name], timings[name])
        return timings

    def measure(self, work: Callable[[], object], timing: Timing) -> None:
        """Memory is the GPU's peak, or on Linux the whole process's."""
        cuda = self.device.type == "cuda"
        if cuda:
            torch.cuda.synchronize()
            torch.cuda.reset_peak_memory_stats()
        with suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")
        started = time.perf_counter()
        work()
        if cuda:
            torch.cuda.synchronize()
        timing.seconds.append(time.perf_counter() - started)
        timing.megabytes = max(
            timing.megabytes, torch.cuda.max_memory_allocated() / 2**20 if cuda else _resident_peak()
        )


def _resident_peak() -> float:
    status = Path("/proc/self/status")
    match = re.search(r"VmHWM:\s+(\d+)", status.read_text()) if status.exists() else None
    return int(match[1]) / 1024 if match else float("nan")
