"""The code that this user has named in a command, which `evaluate` may import again for one of their runs.

A run directory can come from anybody, so its own word is not enough.
"""

import os
from contextlib import suppress
from hashlib import sha256
from pathlib import Path


def _mark(network: str) -> Path:
    home = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state")
    # A module's name means what the working folder makes of it.
    meant = network if Path(network).is_absolute() else f"{Path.cwd()} {network}"
    return home / "rfdistill" / "named" / sha256(os.fsencode(meant)).hexdigest()[:32]


def mark_trusted(network: str) -> None:
    with suppress(OSError, RuntimeError):  # without a home to write to, evaluate asks for the name again
        _mark(network).parent.mkdir(parents=True, exist_ok=True)
        _mark(network).touch()


def is_trusted(network: str) -> bool:
    return _mark(network).exists()
