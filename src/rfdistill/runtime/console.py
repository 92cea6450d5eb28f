"""Logging for the terminal: rfdistill's messages are printed, and the libraries' needless ones are not."""

import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

# Advice about data loaders and devices that we manage ourselves.
_IGNORED_WARNINGS = (
    ".*does not have many workers.*",
    ".*LeafSpec.*",
    ".*find_unused_parameters=True was specified.*",
    ".*but have no `val_dataloader`.*",
    ".*GPU available but not used.*",
    ".*`srun` command is available.*",
    ".*module\\(s\\) in eval mode at the start of training.*",
    ".*`broadcast_buffers` is deprecated.*",  # older releases of torch lack its successor
)
_QUIET_LOGGERS = ("lightning.pytorch.utilities.rank_zero", "lightning.pytorch.accelerators.cuda")


class _TerminalHandler(logging.Handler):
    """Prints log messages to standard error, and names the level before a warning or an error."""

    def emit(self, record: logging.LogRecord) -> None:
        """Print one message to standard error, after `warning: ` or `error: ` if it is one."""
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


def configure_console() -> None:
    """Set up this process's terminal output for a command: print our messages, and quieten the libraries."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a table with ξ in it must still print on an ASCII terminal
        sys.stdout.reconfigure(errors="replace")
    _set_up_logging()
    for name in ("DIFFUSERS_VERBOSITY", "TRANSFORMERS_VERBOSITY"):
        os.environ.setdefault(name, "error")


def _set_up_logging() -> None:
    """Send rfdistill's messages to standard error, and silence Lightning's notices and known needless warnings."""
    logger = logging.getLogger("rfdistill")
    logger.handlers = [_TerminalHandler()]
    logger.setLevel(logging.INFO)
    logger.propagate = False
    for name in _QUIET_LOGGERS:
        logging.getLogger(name).setLevel(logging.WARNING)
    for pattern in _IGNORED_WARNINGS:
        warnings.filterwarnings("ignore", pattern)


@contextmanager
def temporary_logging() -> Iterator[None]:
    """Print rfdistill's messages inside the block, then restore the caller's loggers and warning filters.

    A call from Python must print what it detects, and still leave the caller's logging as it was.
    """
    loggers = [logging.getLogger(name) for name in ("rfdistill", *_QUIET_LOGGERS)]
    saved = [(logger.handlers, logger.level, logger.propagate) for logger in loggers]
    try:
        with warnings.catch_warnings():
            _set_up_logging()
            yield
    finally:
        for logger, (handlers, level, propagate) in zip(loggers, saved, strict=True):
            logger.handlers, logger.propagate = handlers, propagate
            logger.setLevel(level)
