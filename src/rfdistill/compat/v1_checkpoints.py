"""Reading the training checkpoints of format version 1, which named its two networks differently."""

import re
from typing import Any


def upgrade_checkpoint(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Return `checkpoint` with its weights under today's names. One that has them already is unchanged."""

    def rename(key: str) -> str:
        return re.sub(r"^average\.unet\.", "field.module.", re.sub(r"^field\.unet\.", "network.module.", key))

    return {**checkpoint, "weights": {rename(key): value for key, value in checkpoint["weights"].items()}}
