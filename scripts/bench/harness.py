"""Interleaved timing, and the network and data that the pairs share."""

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
    seconds: list[float] = field(default_factory=list)
    megabytes: float = 0.0

    def add(self, seconds: float, megabytes: float) -> None:
        self.seconds.append(seconds)
        self.megabytes = max(self.megabytes, megabytes)


def spread(values: Sequence[float]) -> str:
    return f"{median(values):.2f} [{min(values):.2f}, {max(values):.2f}]"


def report(title: str, above: Timing, below: Timing) -> None:
    """The ratio of two times, repeat by repeat, so that drift in the machine's speed cancels."""
    ratios = [a / b for a, b in zip(above.seconds, below.seconds, strict=True)]
    times = f"{median(above.seconds):.3g} s / {median(below.seconds):.3g} s"
    memory = f"peak {above.megabytes:.0f} MB / {below.megabytes:.0f} MB"
    print(f"{title}: {spread(ratios)}×; {times}; {memory}", flush=True)


@dataclass
class Bench:
    device: torch.device
    repeats: int
    long_repeats: int
    compiling: bool

    @cached_property
    def settings(self) -> ExperimentSettings:
        return to_settings(ExperimentSettings, compose_config("run", ["experiment=fashion_mnist_cpu"], {}, {}))

    @cached_property
    def inputs(self) -> RunInputs:
        logging.getLogger("rfdistill").setLevel(logging.WARNING)
        return load_inputs(self.settings, self.device)

    @cached_property
    def draws(self) -> DataStreams:
        return DataStreams.from_settings(self.settings, self.inputs, self.device)

    @cached_property
    def judge(self) -> Evaluator:
        return build_evaluator(self.inputs, self.settings.eval, self.device)

    def risk(self, velocity: VelocityField) -> float:
        return measure_risks({"field": velocity}, self.draws.evaluation_pass("validation", 2000))["field"]

    def fd(self, velocity: VelocityField, sampling: Sampling) -> float:
        """Feature-FD against the validation images, of 1,000 samples."""
        samples = self.judge.sample_and_extract(
            velocity, self.draws.sample_request("search", 1000, sampling), ["classifier"]
        )
        return self.judge.load_reference("classifier", self.inputs.splits.validation).compute_fd(
            samples.features["classifier"]
        )

    @property
    def cuda(self) -> bool:
        return self.device.type == "cuda"

    @property
    def fitter(self) -> StageTrainer:
        return StageTrainer(self.settings.trainer, self.device, Tracker())

    def fit(self, module: TrainingModule, stream: TrainingStream) -> None:
        with TemporaryDirectory() as folder:
            self.fitter.fit("teacher", module, stream, Path(folder) / "teacher.ckpt")

    @property
    def speeds(self) -> dict[str, PrecisionConfig]:
        """What the presets choose here, and the same compiled."""
        dtype = choose_dtype(self.settings.trainer.precision, self.device)
        return {"tuned": PrecisionConfig(dtype)} | (
            {"tuned and compiled": PrecisionConfig(dtype, True)} if self.compiling else {}
        )

    def race(self, sides: Mapping[str, "Side"]) -> dict[str, Timing]:
        """Each side in turn, in alternating order, after one untimed call each."""
        timings = {name: Timing() for name in sides}
        with ExitStack() as stack:
            workers = {name: stack.enter_context(_process()) for name in sides}
            for name, side in sides.items():
                workers[name].submit(_set_up, replace(self), side).result()
            for repeat in range(self.repeats):
                for name in list(sides)[:: -1 if repeat % 2 else 1]:
                    timings[name].add(*workers[name].submit(_take_turn).result())
        return timings

    def apart(self, work: Callable[["Bench"], T]) -> T:
        """`work(self)` in a process of its own."""
        with _process() as worker:
            return worker.submit(work, replace(self)).result()

    def measure(self, work: Callable[[], object]) -> tuple[float, float]:
        """Seconds, and megabytes: the GPU's peak, or on Linux the whole process's."""
        if self.cuda:
            torch.cuda.synchronize()
            torch.cuda.reset_peak_memory_stats()
        with suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")
        started = time.perf_counter()
        work()
        if self.cuda:
            torch.cuda.synchronize()
        return (
            time.perf_counter() - started,
            torch.cuda.max_memory_allocated() / 2**20 if self.cuda else _resident_peak(),
        )


Work = Callable[[], object]
Side = Callable[[Bench], Work]  # sets up, untimed, and returns what is timed

_turn: Callable[[], tuple[float, float]]  # in a side's process


def _process() -> ProcessPoolExecutor:
    """One for each side, so that neither its memory nor its process-wide settings are another's."""
    return ProcessPoolExecutor(1, get_context("spawn"), console.configure_console)


def _set_up(bench: Bench, side: Side) -> None:
    global _turn
    _turn = partial(bench.measure, side(bench))
    _turn()


def _take_turn() -> tuple[float, float]:
    return _turn()


def _resident_peak() -> float:
    status = Path("/proc/self/status")
    match = re.search(r"VmHWM:\s+(\d+)", status.read_text()) if status.exists() else None
    return int(match[1]) / 1024 if match else float("nan")
