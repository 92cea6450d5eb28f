"""Failures that the command line reports in one line, with no traceback."""

import traceback
from pathlib import Path

# Frames in these say nothing about a user's own code.
_LIBRARIES = {"rfdistill", "torch", "importlib"}


class UserError(Exception):
    """A mistake in the settings or input files that the user can mend. The message names the cause and the fix.

    A `listing` is code for the user to copy, which is printed as it is, below the message.
    """

    def __init__(self, message: str, listing: str = "") -> None:
        super().__init__(message, listing)  # both, so that it survives the way from one rank to another
        self.message, self.listing = message, listing

    def __str__(self) -> str:
        return f"{self.message}\n{self.listing}" if self.listing else self.message


def require(condition: object, message: str) -> None:
    """Raise `UserError` with `message` unless `condition` is true."""
    if not condition:
        raise UserError(message)


def summarize_error(error: BaseException) -> str:
    """Return the first line of a library's error, cut short enough to quote inside one of our messages."""
    lines = str(error).strip().splitlines()
    return lines[0][:200].rstrip(".") if lines else type(error).__name__


def describe_user_error(error: BaseException) -> str:
    """Return the type and first line of an error in a user's code, with the file and line where that code raised it."""
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        package, file = frame.f_globals.get("__name__", "").partition(".")[0], frame.f_code.co_filename
        # A library that their code calls is not theirs, unless the network itself comes from one.
        is_theirs = not place or not {"site-packages", "lib"} & set(Path(file).parts) or "site-packages" in place
        if package not in _LIBRARIES and Path(file).is_file() and is_theirs:
            place = f", at {file}:{line}"
    return f"{type(error).__name__}: {summarize_error(error)}{place}"
