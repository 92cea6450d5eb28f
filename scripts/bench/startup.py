"""How long the help takes."""

import subprocess
import sys
from functools import partial

from scripts.bench.harness import Bench, spread


def run(bench: Bench) -> None:
    sides = {
        line: partial(subprocess.run, [sys.executable, "-m", *line.split()], check=True, capture_output=True)
        for line in ("rfdistill --help", "rfdistill run --help")
    }
    for line, timing in bench.race(sides).items():
        print(f"{line}: {spread(timing.seconds)} s (target ≤ 1)", flush=True)
