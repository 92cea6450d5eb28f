"""Times whole commands on the digits data: a sweep's later scales, bf16 and compiling, and ten times the data."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image
from sklearn.datasets import load_digits

from rfdistill.results.files import RESULTS, read_results
from scripts.bench.harness import Harness, Timing, print_ratio

SCALES = ("scale=0.55", "scale=0.65")
SD_ALONE = ("eval.methods=[sd]", "eval.nfe=16")


def time_command(*arguments: str) -> Timing:
    """Run `rfdistill` with these arguments in a new process, and return its time and peak memory."""
    started = time.perf_counter()
    command = [sys.executable, "-m", "rfdistill", *arguments, "logger=csv"]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"This failed, and will say why when run by hand: rfdistill {' '.join(arguments)}")
    return Timing([time.perf_counter() - started], usage.ru_maxrss / 1024)


def run(harness: Harness) -> None:
    """Run the three benchmarks of whole commands in a temporary folder, and print their results."""
    with TemporaryDirectory() as name:
        root = Path(name)
        _time_sweep(root, harness.long_repeats)
        preset_run, cache = root / "sweep0" / SCALES[0], f"cache={root}/cache0"
        _compare_precisions(root, preset_run, cache, harness.with_compile)
        _time_larger_data(root, preset_run / "teacher")


def _time_sweep(root: Path, repeats: int) -> None:
    """Run a sweep over two scales from an empty cache, and print the second job's time over the first's."""
    first, further = Timing(), Timing()
    for repeat in range(repeats):
        started, out = time.time(), root / f"sweep{repeat}"
        scales = ",".join(job.removeprefix("scale=") for job in SCALES)
        sweep = time_command("run", "-m", f"scale={scales}", f"cache={root}/cache{repeat}", f"out={out}")
        ends = [(out / job / RESULTS).stat().st_mtime for job in SCALES]  # a job ends by writing its results
        first.add(ends[0] - started, sweep.megabytes)
        further.add(ends[1] - ends[0], sweep.megabytes)
    print_ratio("A sweep, a further scale / the first", further, first)


def _compare_precisions(root: Path, preset_run: Path, cache: str, with_compile: bool) -> None:
    """Repeat the preset's run, teacher and all, in float32 and optionally compiled, and print each one's ξ̂ and FD."""
    variants = {"float32": ["trainer.precision=32", "trainer.compile=false", cache]}
    if with_compile:  # a cache of its own, which would otherwise supply the teacher that was trained eagerly
        variants["compiled"] = ["trainer.compile=true", f"cache={root}/compiled-cache"]
    for name, overrides in variants.items():
        time_command("run", SCALES[0], *SD_ALONE, *overrides, f"out={root}/{name}")
    for name, folder in {"the preset's path": preset_run, **{name: root / name for name in variants}}.items():
        results = read_results(folder)
        mixing, row = results.mixing, results.headline_rows()["sd"]
        print(
            f"A whole run, {name} ({row.dtype}): ξ̂ {mixing.xi:.3f} ± {mixing.xi_stderr:.3f}, "
            f"Feature-FD {row.fd:.2f} ± {row.fd_stderr:.2f}",
            flush=True,
        )


def _time_larger_data(root: Path, teacher: Path) -> None:
    """Print how much longer a run takes with ten times the images and samples, from a folder and from a zip."""
    digits, random, timings = load_digits(), np.random.default_rng(0), {}
    for factor in (1, 10):
        for index in range(factor * len(digits.images)):
            folder = root / f"images{factor}" / str(digits.target[index % len(digits.images)])
            folder.mkdir(parents=True, exist_ok=True)
            pixels = digits.images[index % len(digits.images)] * 15 + random.integers(0, 16, (8, 8))  # all distinct
            Image.fromarray(pixels.astype(np.uint8)).save(folder / f"{index}.png")
        archive = shutil.make_archive(f"{root}/images{factor}", "zip", root / f"images{factor}")
        for kind, path in (("folder", f"{root}/images{factor}"), ("zip", archive)):
            data = ["data=folder", f"data.root={path}", f"teacher.path={teacher}", f"eval.samples={1000 * factor}"]
            out = f"{root}/{kind}{factor}"  # with an empty cache, so that each decodes its images
            timings[kind, factor] = time_command(
                "run", "scale=0.35", *data, *SD_ALONE, f"cache={out}-cache", f"out={out}"
            )
    for kind in ("folder", "zip"):
        print_ratio(
            f"A run on a {kind}, ten times the images and samples / the usual", timings[kind, 10], timings[kind, 1]
        )
