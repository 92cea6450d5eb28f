"""What reaches the terminal: our messages, and not the libraries' chatter."""

import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

# Advice about data loaders and devices that we manage ourselves.
_SILENCED = (
    ".*does not have many workers.*",
    ".*LeafSpec.*",
    ".*find_unused_parameters=True was specified.*",
    ".*but have no `val_dataloader`.*",
    ".*GPU available but not used.*",
    ".*`srun` command is available.*",
    ".*module\\(s\\) in eval mode at the start of training.*",
    ".*`broadcast_buffers` is deprecated.*",  # older releases of torch lack its successor
)
_QUIETED = ("lightning.pytorch.utilities.rank_zero", "lightning.pytorch.accelerators.cuda")


class _Terminal(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


def configure_console() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # an ASCII terminal must not cost the table
        sys.stdout.reconfigure(errors="replace")
    _set_up_logging()
    for name in ("DIFFUSERS_VERBOSITY", "TRANSFORMERS_VERBOSITY"):
        os.environ.setdefault(name, "error")


def _set_up_logging() -> None:
    logger = logging.getLogger("rfdistill")
    logger.handlers = [_Terminal()]
    logger.setLevel(logging.INFO)
    logger.propagate = False
    for name in _QUIETED:
        logging.getLogger(name).setLevel(logging.WARNING)
    for pattern in _SILENCED:
        warnings.filterwarnings("ignore", pattern)


@contextmanager
def temporary_logging() -> Iterator[None]:
    """For a call from Python, which must print what it works out, and leave the caller's logging as it was."""
    loggers = [logging.getLogger(name) for name in ("rfdistill", *_QUIETED)]
    before = [(logger.handlers, logger.level, logger.propagate) for logger in loggers]
    try:
        with warnings.catch_warnings():
            _set_up_logging()
            yield
    finally:
        for logger, (handlers, level, propagate) in zip(loggers, before, strict=True):
            logger.handlers, logger.propagate = handlers, propagate
            logger.setLevel(level)
