"""Format versions, the reading of stored JSON, and the digests that name things by their content."""

import hashlib
import json
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from rfdistill.errors import UserError, require, summarize_error
from rfdistill.storage.documents import check_depth

# The version of run directories, results, checkpoints and exported models. Every earlier version still opens.
# Version 2 has what version 1 would misread: other samplers, conventions and kinds of network.
# Version 3 has what version 2 would misread: calls with constants or a function, rules for guidance, diffusion
# schedules and the Gaussian start.
# Version 4 has what version 3 would misread: solvers as tables, and the records of a search by the paired distance.
# Version 5 adds stored splits, noise levels as a curve, clipping, and `improve`'s rounds and its row `original`.
FORMAT_VERSION = 5
_RETRY_PAUSES = (0.2, 1.0, 3.0)  # seconds before each retry of a read

T = TypeVar("T")


def check_version(record: Any, path: Path) -> None:
    """Raise a UserError unless the record, read from `path`, has a `format_version` that this release can read."""
    version = record.get("format_version") if isinstance(record, dict) else None
    require(isinstance(version, int), f"{path} has no format_version: point to a file that rfdistill wrote.")
    require(
        version in range(1, FORMAT_VERSION + 1),
        f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}: upgrade rfdistill.",
    )


def with_retries(read: Callable[[], T]) -> T:
    """Return `read()`, trying again after a pause if it raises an OSError: a network file system fails now and then.

    A missing file or a denied permission is raised at once. An error that persists is raised after the last try,
    and must not be taken for a damaged file.
    """
    for pause in _RETRY_PAUSES:
        try:
            return read()
        except (FileNotFoundError, PermissionError):
            raise
        except OSError:
            time.sleep(pause)
    return read()


def read_json(path: Path) -> Any:
    """Load a JSON file, or raise a UserError if it is not valid JSON or nests too deep.

    It may be UTF-8, -16 or -32, with or without the byte-order mark that editors add.
    """
    try:
        value = json.loads(with_retries(path.read_bytes))
    except (ValueError, RecursionError) as error:
        cause = "it nests too deep" if isinstance(error, RecursionError) else summarize_error(error)
        raise UserError(f"{path} is not valid JSON ({cause}): correct or restore the file.") from error
    check_depth(value, path)
    return value


def read_versioned(path: Path) -> dict[str, Any]:
    """Load a JSON record that rfdistill wrote, and check that this release can read its format version."""
    record = read_json(path)
    check_version(record, path)
    return record


def json_digest(value: Any) -> str:
    """Return 16 hex digits of the SHA-256 of a value's JSON. The order of its keys does not matter."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def file_digest(path: Path) -> str:
    """Return the SHA-256 of a file's content, in hex."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def weights_digest(state: Mapping[str, Tensor]) -> str:
    """Return 16 hex digits of the SHA-256 of a state dict's names and tensor bytes."""
    hasher = hashlib.sha256()
    for name in sorted(state):
        values = state[name].detach().cpu().contiguous().flatten()
        hasher.update(name.encode() + values.view(torch.uint8).numpy().tobytes())
    return hasher.hexdigest()[:16]
