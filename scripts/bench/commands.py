"""Whole commands on digits, each in its own process: a sweep's later scales, the fast path, and ten times the size."""

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image
from sklearn.datasets import load_digits

from rfdistill.report.results import headline, read_results
from scripts.bench.harness import Bench, Timing, report


def timed(timing: Timing, *arguments: str) -> Timing:
    started = time.perf_counter()
    command = [sys.executable, "-m", "rfdistill", *arguments, "logger=csv"]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"This failed, and will say why when run by hand: rfdistill {' '.join(arguments)}")
    timing.seconds.append(time.perf_counter() - started)
    timing.megabytes = max(timing.megabytes, usage.ru_maxrss / 1024)
    return timing


def run(bench: Bench) -> None:
    first, further = Timing(), Timing()
    with TemporaryDirectory() as name:
        root = Path(name)
        for repeat in range(bench.long_repeats):
            cache = f"cache={root}/cache{repeat}"
            timed(first, "run", cache, f"out={root}/first{repeat}")
            timed(further, "run", cache, "scale=0.55", f"out={root}/further{repeat}")
        report("A sweep, a further scale / the first", further, first, "≤ 0.4")
        _fast_path(root)
        _ten_times(root)


def _fast_path(root: Path) -> None:
    exact = ["trainer.precision=32", "eval.methods=[sd]", f"teacher.path={root}/first0/teacher"]
    timed(Timing(), "run", *exact, f"cache={root}/cache0", f"out={root}/exact")
    for results in map(read_results, (root / "exact", root / "first0")):
        mixing, row = results["mixing"], headline(results)["sd"]
        print(
            f"One teacher, student and sampling in {row['dtype']}: ξ̂ {mixing['xi']:.3f} ± {mixing['xi_stderr']:.3f}, "
            f"Feature-FD {row['fd']:.2f} ± {row['fd_stderr']:.2f}",
            flush=True,
        )


def _ten_times(root: Path) -> None:
    digits, random, timings = load_digits(), np.random.default_rng(0), []
    for factor in (1, 10):
        for index in range(factor * len(digits.images)):
            folder = root / f"images{factor}" / str(digits.target[index % len(digits.images)])
            folder.mkdir(parents=True, exist_ok=True)
            pixels = digits.images[index % len(digits.images)] * 15 + random.integers(0, 16, (8, 8))  # all distinct
            Image.fromarray(pixels.astype(np.uint8)).save(folder / f"{index}.png")
        data = ["data=folder", f"data.root={root}/images{factor}", f"teacher.path={root}/first0/teacher"]
        places = [f"cache={root}/cache0", f"out={root}/size{factor}"]
        timings.append(timed(Timing(), "train", *data, *places, f"eval.samples={1000 * factor}"))
    report("Reading and scoring, ten times the images and samples / the usual", *reversed(timings), "none")
