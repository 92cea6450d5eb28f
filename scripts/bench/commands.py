"""Whole commands on digits, each in its own process: a sweep's later scales, the fast path, and ten times the size."""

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
from scripts.bench.harness import Bench, Timing, report

SCALES = ("scale=0.55", "scale=0.65")
SD_ALONE = ("eval.methods=[sd]", "eval.nfe=16")


def timed(*arguments: str) -> Timing:
    started = time.perf_counter()
    command = [sys.executable, "-m", "rfdistill", *arguments, "logger=csv"]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"This failed, and will say why when run by hand: rfdistill {' '.join(arguments)}")
    return Timing([time.perf_counter() - started], usage.ru_maxrss / 1024)


def run(bench: Bench) -> None:
    with TemporaryDirectory() as name:
        root = Path(name)
        _sweep(root, bench.long_repeats)
        fast, cache = root / "sweep0" / SCALES[0], f"cache={root}/cache0"
        _fast_path(root, fast, cache, bench.compiling)
        _ten_times(root, fast / "teacher")


def _sweep(root: Path, repeats: int) -> None:
    """From an empty cache. A job ends when it writes its results."""
    first, further = Timing(), Timing()
    for repeat in range(repeats):
        started, out = time.time(), root / f"sweep{repeat}"
        scales = ",".join(job.removeprefix("scale=") for job in SCALES)
        whole = timed("run", "-m", f"scale={scales}", f"cache={root}/cache{repeat}", f"out={out}")
        ends = [(out / job / RESULTS).stat().st_mtime for job in SCALES]
        first.add(ends[0] - started, whole.megabytes)
        further.add(ends[1] - ends[0], whole.megabytes)
    report("A sweep, a further scale / the first", further, first)


def _fast_path(root: Path, fast: Path, cache: str, compiling: bool) -> None:
    """The same run, teacher and all, with the fast path off and with all of it on."""
    others = {"float32": ["trainer.precision=32", "trainer.compile=false", cache]}
    if compiling:  # a cache of its own, which would otherwise supply the teacher that was trained eagerly
        others["compiled"] = ["trainer.compile=true", f"cache={root}/compiled-cache"]
    for name, overrides in others.items():
        timed("run", SCALES[0], *SD_ALONE, *overrides, f"out={root}/{name}")
    for name, folder in {"the preset's path": fast, **{name: root / name for name in others}}.items():
        results = read_results(folder)
        mixing, row = results.mixing, results.headline_rows()["sd"]
        print(
            f"A whole run, {name} ({row.dtype}): ξ̂ {mixing.xi:.3f} ± {mixing.xi_stderr:.3f}, "
            f"Feature-FD {row.fd:.2f} ± {row.fd_stderr:.2f}",
            flush=True,
        )


def _ten_times(root: Path, teacher: Path) -> None:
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
            own = f"{root}/{kind}{factor}"  # with an empty cache, so that each decodes its images
            timings[kind, factor] = timed("run", *data, *SD_ALONE, f"cache={own}-cache", f"out={own}")
    for kind in ("folder", "zip"):
        report(f"A run on a {kind}, ten times the images and samples / the usual", timings[kind, 10], timings[kind, 1])
