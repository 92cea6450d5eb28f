"""What reaches the terminal: our messages, and not the libraries' chatter."""

import io
import logging
import os
import sys
import warnings

# Advice about data loaders and devices that we manage ourselves.
_SILENCED = (
    ".*does not have many workers.*",
    ".*LeafSpec.*",
    ".*but have no `val_dataloader`.*",
    ".*GPU available but not used.*",
    ".*`srun` command is available.*",
    ".*module\\(s\\) in eval mode at the start of training.*",
    ".*`broadcast_buffers` is deprecated.*",  # older releases of torch lack its successor
)


class _Terminal(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


def configure() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # an ASCII terminal must not cost the table
        sys.stdout.reconfigure(errors="replace")
    logger = logging.getLogger("rfdistill")
    logger.handlers = [_Terminal()]
    logger.setLevel(logging.INFO)
    logger.propagate = False
    for name in ("lightning.pytorch.utilities.rank_zero", "lightning.pytorch.accelerators.cuda"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for pattern in _SILENCED:
        warnings.filterwarnings("ignore", pattern)
    for name in ("DIFFUSERS_VERBOSITY", "TRANSFORMERS_VERBOSITY"):
        os.environ.setdefault(name, "error")
