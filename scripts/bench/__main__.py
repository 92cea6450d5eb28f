"""Run all the benchmarks, or the named ones: python -m scripts.bench [NAME ...]"""

import argparse
from importlib import import_module

import torch

from rfdistill.runtime import console, hardware
from scripts.bench.harness import Harness

NAMES = ("training", "sampling", "xi", "ridge", "scoring", "memory", "startup", "commands", "teacher", "cfm", "image")


def main() -> None:
    """Parse the command line, and run the chosen benchmarks on the GPU if there is one."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--repeats", type=int, default=5, help="repeats of the benchmarks that take seconds")
    parser.add_argument("--long-repeats", type=int, default=2, help="repeats of the benchmarks that take minutes")
    parser.add_argument("--compile", action="store_true", help="time torch.compile on a CPU too")
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"no benchmark is called {', '.join(unknown)}: choose from {', '.join(NAMES)}")
    console.configure_console()
    device = torch.device("cuda", 0) if torch.cuda.is_available() else torch.device("cpu")
    print(f"{hardware.describe_device(device)}; torch {torch.__version__}. Ratios are median [lowest, highest].")
    with_compile = options.compile or device.type == "cuda"
    harness = Harness(device, options.repeats, options.long_repeats, with_compile)
    for name in options.names or NAMES:
        import_module(f"scripts.bench.{name}").run(harness)


if __name__ == "__main__":
    main()
