"""The entry point of `rfdistill COMMAND [key=value ...]`. Nothing heavy is imported until a command runs."""

import shlex
import signal
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import NoReturn

from rfdistill.errors import UserError
from rfdistill.runtime import console, signals

COMMANDS = {
    "run": "Run the paper's self-distillation: train a teacher and a student, mix them, and score the mixture.",
    "train": "Train a flow matching model (the teacher), and score its samples.",
    "improve": "Fine-tune a trained model for better samples at the same cost, and export it as one network.",
    "probe": "Refit only a model's last layer, by self-distilled ridge regression, with no gradient steps.",
    "evaluate": "Score the finished run=DIR again, with other samplers, steps or features, without training.",
    "sample": "Generate images from the exported model=DIR.",
    "score": "Score the images in samples=PATH, from any model, against real images.",
    "report": "Gather all the runs under runs=DIR in one table and one HTML page.",
    "linear": "Reproduce one of the paper's experiments on linear models: study=NAME.",
    "dashboard": "Create a Weights & Biases dashboard for the runs in entity=NAME project=NAME.",
}


def _format_usage() -> str:
    """Return the text of `rfdistill --help`."""
    lines = "\n".join(f"  {name:<11}{text}" for name, text in COMMANDS.items())
    return (
        "usage: rfdistill COMMAND [key=value ...]\n\n"
        f"Self-distillation for rectified flow (flow matching) models of images.\n\n{lines}\n\n"
        "After a command, --help lists its settings, --cfg job prints its config, and -m sweeps over a,b,c."
    )


def _exit_with_error(message: str, status: int, listing: str = "") -> NoReturn:
    """Print `message` on one line of stderr, then any code `listing`, and exit with `status`."""
    print(f"error: {' '.join(message.split())}", file=sys.stderr)
    if listing:
        print(listing, file=sys.stderr)
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command that `argv` names (by default, `sys.argv`).

    A user's mistake exits with status 2, and an operating system error with status 1, each with a one-line message.
    """
    arguments = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    position = 0
    if arguments[0].startswith("-"):  # flags may stand before the command too
        position = next((index for index, word in enumerate(arguments) if word in COMMANDS), 0)
    command = arguments.pop(position)
    console.configure_console()
    if command in ("-h", "--help", "help", "--version"):
        print(version("rfdistill") if command == "--version" else _format_usage())
        return
    if command not in COMMANDS:
        _exit_with_error(f"{command!r} is no command: use one of {', '.join(COMMANDS)}.", 2)
    try:
        with signals.handle_signals():
            from rfdistill.cli.hydra_app import run_command

            run_command(command, COMMANDS[command], arguments)
    except UserError as error:
        _exit_with_error(error.message, 2, error.listing)
    except OSError as error:
        _exit_with_error(f"{error}: check the path, its permissions and the free space, then run the same command.", 1)
    except RuntimeError as error:
        if type(error).__name__ != "OutOfMemoryError":  # by name, since help must not wait for torch
            raise
        fix = "lower batch_size" if command == "sample" else "lower eval.batch_size or raise trainer.accumulate"
        _exit_with_error(f"The GPU ran out of memory: {fix}, and run the same command to continue.", 1)
    except signals.Interrupted as stop:
        command_line = shlex.join(["rfdistill", command, *arguments])
        print(f"Stopped by {signal.Signals(stop.number).name}. To continue: {command_line}", file=sys.stderr)
        raise
