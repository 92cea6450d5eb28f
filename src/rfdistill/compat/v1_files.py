"""Reading the checkpoints and the results of format version 1."""

import re
from typing import Any


def upgrade_checkpoint(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Return `checkpoint` with its weights under today's names. One that has them already is unchanged."""

    def rename(key: str) -> str:
        return re.sub(r"^average\.unet\.", "field.module.", re.sub(r"^field\.unet\.", "network.module.", key))

    return {**checkpoint, "weights": {rename(key): value for key, value in checkpoint["weights"].items()}}


def drop_v1_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    """Return `settings` without the optimisers that are Adam, so that old and new runs pool in a report.

    Format version 1 used Adam without recording it.
    """
    return {key: value for key, value in settings.items() if value != "adam"}
