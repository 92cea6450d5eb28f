"""Format versions, and the digests that name things by their content."""

import hashlib
import json
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from rfdistill.errors import UserError, require, summarize_error

# Of run directories, results, checkpoints and exported models. Every earlier version still opens.
# 2 has what version 1 would misread: other samplers, conventions and kinds of network.
FORMAT_VERSION = 2
_PAUSES = (0.2, 1.0, 3.0)  # seconds

T = TypeVar("T")


def check_version(record: Any, path: Path) -> None:
    version = record.get("format_version") if isinstance(record, dict) else None
    require(isinstance(version, int), f"{path} has no format_version: point to a file that rfdistill wrote.")
    require(
        version in range(1, FORMAT_VERSION + 1),
        f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}: upgrade rfdistill.",
    )


def with_retries(read: Callable[[], T]) -> T:
    """A network file system fails now and then. An error that stays is raised: it is no sign of damage."""
    for pause in _PAUSES:
        try:
            return read()
        except (FileNotFoundError, PermissionError):
            raise
        except OSError:
            time.sleep(pause)
    return read()


def read_json(path: Path) -> Any:
    """Reads UTF-8, -16 and -32, with or without the byte-order mark that editors add."""
    try:
        return json.loads(with_retries(path.read_bytes))
    except ValueError as error:
        raise UserError(f"{path} is not valid JSON ({summarize_error(error)}): restore the file.") from error


def read_versioned(path: Path) -> dict[str, Any]:
    record = read_json(path)
    check_version(record, path)
    return record


def json_digest(value: Any) -> str:
    """Of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def weights_digest(state: Mapping[str, Tensor]) -> str:
    hasher = hashlib.sha256()
    for name in sorted(state):
        hasher.update(
            name.encode() + state[name].detach().cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes()
        )
    return hasher.hexdigest()[:16]
