"""Times how long the command line takes to print its help."""

import subprocess
import sys
from functools import partial

from scripts.bench.harness import Harness, format_median_and_range


def run(harness: Harness) -> None:
    """Print the seconds that `rfdistill --help` and `rfdistill run --help` take."""
    for line in ("rfdistill --help", "rfdistill run --help"):
        call = partial(subprocess.run, [sys.executable, "-m", *line.split()], check=True, capture_output=True)
        seconds = [harness.measure(call)[0] for _ in range(harness.repeats)]
        print(f"{line}: {format_median_and_range(seconds)} s", flush=True)
