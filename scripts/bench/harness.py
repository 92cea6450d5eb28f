"""Times workloads side by side, and holds the network and data that the benchmarks share."""

import logging
import re
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import TypeVar

import torch

from rfdistill.config.compose import compose_config
from rfdistill.config.convert import to_settings
from rfdistill.data.batches import TrainingStream
from rfdistill.evaluation.evaluator import Evaluator
from rfdistill.flow.fields import VelocityField
from rfdistill.flow.sampling import Sampling
from rfdistill.mixing.moments import measure_risks
from rfdistill.runs.inputs import RunInputs, build_evaluator, load_inputs
from rfdistill.runs.streams import DataStreams
from rfdistill.runtime import console
from rfdistill.runtime.hardware import PrecisionConfig, choose_dtype
from rfdistill.settings.experiment import ExperimentSettings
from rfdistill.tracking.tracker import Tracker
from rfdistill.training.module import TrainingModule
from rfdistill.training.stage_trainer import StageTrainer

T = TypeVar("T")


@dataclass
class Timing:
    """The seconds that each repeat of a workload took, and its peak memory over all of them."""

    seconds: list[float] = field(default_factory=list)
    megabytes: float = 0.0

    def add(self, seconds: float, megabytes: float) -> None:
        self.seconds.append(seconds)
        self.megabytes = max(self.megabytes, megabytes)


def format_median_and_range(values: Sequence[float]) -> str:
    return f"{median(values):.2f} [{min(values):.2f}, {max(values):.2f}]"


def print_ratio(title: str, numerator: Timing, denominator: Timing) -> None:
    """Print the ratio of two timings, taken repeat by repeat so that drift in the machine's speed cancels."""
    ratios = [a / b for a, b in zip(numerator.seconds, denominator.seconds, strict=True)]
    times = f"{median(numerator.seconds):.3g} s / {median(denominator.seconds):.3g} s"
    memory = f"peak {numerator.megabytes:.0f} MB / {denominator.megabytes:.0f} MB"
    print(f"{title}: {format_median_and_range(ratios)}×; {times}; {memory}", flush=True)


@dataclass
class Harness:
    """Times workloads on one device, and lazily loads the Fashion-MNIST data and network that they use."""

    device: torch.device
    repeats: int
    long_repeats: int
    with_compile: bool

    @cached_property
    def settings(self) -> ExperimentSettings:
        """The settings of the preset `fashion_mnist_cpu`."""
        return to_settings(ExperimentSettings, compose_config("run", ["experiment=fashion_mnist_cpu"], {}, {}))

    @cached_property
    def inputs(self) -> RunInputs:
        """The preset's images and its untrained teacher network."""
        logging.getLogger("rfdistill").setLevel(logging.WARNING)
        return load_inputs(self.settings, self.device)

    @cached_property
    def streams(self) -> DataStreams:
        """The source of training batches, validation passes and sampling noise."""
        return DataStreams.from_settings(self.settings, self.inputs, self.device)

    @cached_property
    def evaluator(self) -> Evaluator:
        """The evaluator that samples from a field and extracts the samples' features."""
        return build_evaluator(self.inputs, self.settings.eval, self.device)

    def measure_risk(self, velocity: VelocityField) -> float:
        """Return a field's mean squared velocity error on about 2,000 validation points."""
        return measure_risks({"field": velocity}, self.streams.evaluation_pass("validation", 2000))["field"]

    def measure_fd(self, velocity: VelocityField, sampling: Sampling) -> float:
        """Return the Feature-FD of 1,000 samples from a field, against the validation images."""
        request = self.streams.sample_request("search", 1000, sampling)
        samples = self.evaluator.sample_and_extract(velocity, request, ["classifier"])
        reference = self.evaluator.load_reference("classifier", self.inputs.splits.validation)
        return reference.compute_fd(samples.features["classifier"])

    @property
    def is_cuda(self) -> bool:
        return self.device.type == "cuda"

    @property
    def trainer(self) -> StageTrainer:
        """A new trainer with the preset's settings, which logs to no tracker."""
        return StageTrainer(self.settings.trainer, self.device, Tracker())

    def train(self, module: TrainingModule, stream: TrainingStream) -> None:
        """Train a module on a stream of batches, with its checkpoint in a temporary folder."""
        with TemporaryDirectory() as folder:
            self.trainer.fit("teacher", module, stream, Path(folder) / "teacher.ckpt")

    @property
    def precisions(self) -> dict[str, PrecisionConfig]:
        """The precision that the presets choose on this device, and the same compiled if that is timed too, by name."""
        dtype = choose_dtype(self.settings.trainer.precision, self.device)
        precisions = {"tuned": PrecisionConfig(dtype)}
        if self.with_compile:
            precisions["tuned and compiled"] = PrecisionConfig(dtype, compile=True)
        return precisions

    def time_interleaved(self, setups: Mapping[str, "Setup"]) -> dict[str, Timing]:
        """Time each setup's workload in a process of its own, in turns of alternating order, after one warm-up each."""
        timings = {name: Timing() for name in setups}
        with ExitStack() as stack:
            workers = {name: stack.enter_context(_start_worker()) for name in setups}
            for name, setup in setups.items():
                workers[name].submit(_set_up_worker, replace(self), setup).result()
            for repeat in range(self.repeats):
                for name in reversed(list(setups)) if repeat % 2 else setups:
                    timings[name].add(*workers[name].submit(_measure_in_worker).result())
        return timings

    def run_in_subprocess(self, work: Callable[["Harness"], T]) -> T:
        """Return `work(self)`, computed in a new process."""
        with _start_worker() as worker:
            return worker.submit(work, replace(self)).result()

    def measure(self, work: Callable[[], object]) -> tuple[float, float]:
        """Run `work` once, and return its seconds and peak megabytes: the GPU's, or on Linux the whole process's."""
        if self.is_cuda:
            torch.cuda.synchronize()
            torch.cuda.reset_peak_memory_stats()
        with suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")  # resets the peak resident memory
        started = time.perf_counter()
        work()
        if self.is_cuda:
            torch.cuda.synchronize()
        seconds = time.perf_counter() - started
        return seconds, torch.cuda.max_memory_allocated() / 2**20 if self.is_cuda else _read_peak_megabytes()


Workload = Callable[[], object]
Setup = Callable[[Harness], Workload]  # prepares, untimed, and returns what is timed

_measure_workload: Callable[[], tuple[float, float]]  # set in each worker process


def _start_worker() -> ProcessPoolExecutor:
    """Return a pool of one new process, so that no workload shares memory or process-wide settings with another."""
    return ProcessPoolExecutor(max_workers=1, mp_context=get_context("spawn"), initializer=console.configure_console)


def _set_up_worker(harness: Harness, setup: Setup) -> None:
    """Prepare this worker process's workload, and run it once to warm up."""
    global _measure_workload
    _measure_workload = partial(harness.measure, setup(harness))
    _measure_workload()


def _measure_in_worker() -> tuple[float, float]:
    """Run this worker process's workload once, and return its seconds and peak megabytes."""
    return _measure_workload()


def _read_peak_megabytes() -> float:
    """Return this process's peak resident memory, or NaN where /proc does not give it."""
    status = Path("/proc/self/status")
    match = re.search(r"VmHWM:\s+(\d+)", status.read_text()) if status.exists() else None
    return int(match[1]) / 1024 if match else float("nan")
