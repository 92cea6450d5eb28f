"""`rfdistill COMMAND [Hydra overrides]`. Nothing heavy is imported until a command runs."""

import shlex
import signal
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import NoReturn

from rfdistill.errors import UserError
from rfdistill.runtime import console, signals

COMMANDS = {
    "run": "The whole method: teacher, scale, student, ξ, evaluation, report.",
    "train": "The teacher alone.",
    "improve": "Find the best correction for an unscaled teacher and export it as one network.",
    "probe": "Closed-form self-distillation of a frozen network's last layer.",
    "evaluate": "Score the finished run=DIR again, without training.",
    "sample": "Write images from the exported model=DIR.",
    "score": "Score anybody's samples=PATH by the same protocol.",
    "report": "One table and page for all the runs under runs=DIR.",
    "linear": "The paper's linear studies: study=NAME.",
    "dashboard": "Save the W&B dashboard to entity=NAME project=NAME.",
}


def _usage() -> str:
    lines = "\n".join(f"  {name:<11}{text}" for name, text in COMMANDS.items())
    return (
        f"usage: rfdistill COMMAND [key=value ...]\n\nSelf-distillation for rectified flow.\n\n{lines}\n\n"
        "After a command, --help lists its settings, --cfg job prints its config, and -m sweeps over a,b,c."
    )


def _fail(message: str, status: int) -> NoReturn:
    print(f"error: {' '.join(message.split())}", file=sys.stderr)
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    # Flags may stand before the command too.
    command = arguments.pop(
        next((index for index, word in enumerate(arguments) if word in COMMANDS), 0)
        if arguments[0].startswith("-")
        else 0
    )
    console.configure_console()
    if command in ("-h", "--help", "help", "--version"):
        print(version("rfdistill") if command == "--version" else _usage())
        return
    if command not in COMMANDS:
        _fail(f"{command!r} is no command: use one of {', '.join(COMMANDS)}.", 2)
    try:
        with signals.handle_signals():
            from rfdistill.cli.hydra_app import run_command

            run_command(command, COMMANDS[command], arguments)
    except UserError as error:
        _fail(str(error), 2)
    except OSError as error:
        _fail(f"{error}: check the path, its permissions and the free space, then run the same command.", 1)
    except signals.Interrupted as stop:
        again = shlex.join(["rfdistill", command, *arguments])
        print(f"Stopped by {signal.Signals(stop.number).name}. To continue: {again}", file=sys.stderr)
        raise
