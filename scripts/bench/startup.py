"""How long the help takes."""

import subprocess
import sys
from functools import partial

from scripts.bench.harness import Bench, spread


def run(bench: Bench) -> None:
    for line in ("rfdistill --help", "rfdistill run --help"):
        call = partial(subprocess.run, [sys.executable, "-m", *line.split()], check=True, capture_output=True)
        print(f"{line}: {spread([bench.measure(call)[0] for _ in range(bench.repeats)])} s", flush=True)
