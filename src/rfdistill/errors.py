"""Failures that the command line reports in one line, with no traceback."""


class UserError(Exception):
    """A mistake in the settings or input files that the user can mend. The message names the cause and the fix."""


def require(condition: object, message: str) -> None:
    """Raise `UserError` with `message` unless `condition` is true."""
    if not condition:
        raise UserError(message)


def summarize_error(error: BaseException) -> str:
    """Return the first line of a library's error, cut short enough to quote inside one of our messages."""
    lines = str(error).strip().splitlines()
    return lines[0][:200].rstrip(".") if lines else type(error).__name__
