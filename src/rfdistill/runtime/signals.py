"""Signal handling that stops a job at once where nothing is lost, and after a checkpoint during training."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# submitit has Slurm send SIGUSR2 shortly before a time-out.
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR2)
_received: int | None = None
_deferred = False
_handling = False


class Interrupted(SystemExit):
    """Raised when the signal `number` stops the job. The exit status is 128 + `number`.

    It is a SystemExit, so that neither Hydra nor submitit records it as a failure.
    """

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)
        self.number = number


def _on_signal(number: int, frame: FrameType | None) -> None:
    """Record the first stop signal and raise `Interrupted` for it, unless signals are deferred."""
    global _received
    repeated = _received is not None
    _received = _received or number
    # A repeat must not cut short the clean-up of the first.
    if not _deferred and not repeated:
        raise Interrupted(number)


def install_handlers() -> None:
    """Install our handlers of the stop signals, if inside `handle_signals`.

    Call it again once Lightning has replaced them with its handler, which exits with status 0.
    """
    if _handling:
        for number in _STOP_SIGNALS:
            signal.signal(number, _on_signal)


@contextmanager
def handle_signals() -> Iterator[None]:
    """Turn SIGINT, SIGTERM and SIGUSR2 into `Interrupted` inside the block, then restore the previous handlers."""
    global _received, _handling
    previous = {number: signal.getsignal(number) for number in _STOP_SIGNALS}
    was_handling = _handling
    _received, _handling = None, True
    install_handlers()
    try:
        yield
    except Exception:
        raise_if_interrupted()  # a rank that stopped first shows up here as a broken connection
        raise
    finally:
        _received, _handling = None, was_handling
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def defer_signals() -> Iterator[None]:
    """Only record a stop signal inside the block: the caller polls `pending_signal`, saves, then raises."""
    global _deferred
    _deferred = True
    try:
        yield
    finally:
        _deferred = False


def pending_signal() -> int | None:
    """Return the number of the first stop signal that this process received, or None."""
    return _received


def raise_interrupted(number: int) -> None:
    """Raise `Interrupted` as if the signal `number`, which another rank may have received, had reached this one."""
    global _received
    _received = _received or number
    raise Interrupted(_received)


def raise_if_interrupted() -> None:
    """Raise `Interrupted` if a stop signal has arrived, as when a library swallowed the first exception."""
    if _received is not None:
        raise Interrupted(_received)
