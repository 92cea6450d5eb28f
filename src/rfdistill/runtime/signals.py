"""Stopping on a signal: at once where nothing is lost, after a checkpoint during training."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# submitit has Slurm send SIGUSR2 shortly before a time-out.
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR2)
_received: int | None = None
_deferred = False
_watching = False


class Interrupted(SystemExit):
    """A signal stopped the job. As a SystemExit, neither Hydra nor submitit records it as a failure."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)
        self.number = number


def _on_signal(number: int, frame: FrameType | None) -> None:
    global _received
    repeated = _received is not None
    _received = _received or number
    # A repeat must not cut short the clean-up of the first.
    if not _deferred and not repeated:
        raise Interrupted(number)


def install_handlers() -> None:
    """Install our handlers again. Lightning replaces them with one that exits with status 0."""
    if _watching:
        for number in _SIGNALS:
            signal.signal(number, _on_signal)


@contextmanager
def handle_signals() -> Iterator[None]:
    """Inside, a signal ends in `Interrupted`."""
    global _received, _watching
    previous = {number: signal.getsignal(number) for number in _SIGNALS}
    _received, _watching, outer = None, True, _watching
    install_handlers()
    try:
        yield
    except Exception:
        raise_if_interrupted()  # a rank that stopped first shows up here as a broken connection
        raise
    finally:
        _received, _watching = None, outer
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def defer_signals() -> Iterator[None]:
    """Inside, a signal is only noted: poll `pending`, save, then call `stop`."""
    global _deferred
    _deferred = True
    try:
        yield
    finally:
        _deferred = False


def pending_signal() -> int | None:
    return _received


def raise_interrupted(number: int) -> None:
    """Stop as if signal `number` had reached this rank too."""
    global _received
    _received = _received or number
    raise Interrupted(_received)


def raise_if_interrupted() -> None:
    """Raise for a signal whose exception a library swallowed."""
    if _received is not None:
        raise Interrupted(_received)
