"""Remembering which network classes this user has named, so that `evaluate` may import them again.

Importing runs code, and a run directory can come from anybody, so a name in its config is not enough.
"""

import os
from contextlib import suppress
from hashlib import sha256
from pathlib import Path


def _marker_path(network: str) -> Path:
    """Return the path of the empty file whose existence says that the user trusts the class named `network`."""
    home = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state")
    # A module name or relative path can mean other code in another working folder.
    qualified = network if Path(network).is_absolute() else f"{Path.cwd()} {network}"
    return home / "rfdistill" / "named" / sha256(os.fsencode(qualified)).hexdigest()[:32]


def mark_trusted(network: str) -> None:
    """Record on this machine that the user has named the class `network` (`module:Name`), and so trusts its code."""
    with suppress(OSError, RuntimeError):  # without a home to write to, evaluate asks for the name again
        _marker_path(network).parent.mkdir(parents=True, exist_ok=True)
        _marker_path(network).touch()


def is_trusted(network: str) -> bool:
    """Return whether the user has named the class `network` in an earlier command on this machine."""
    return _marker_path(network).exists()
