"""Reporting on the results of format version 1."""

from typing import Any


def drop_v1_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    """Return `settings` without the optimisers that are Adam, so that old and new runs pool in a report.

    Format version 1 used Adam without recording it.
    """
    return {key: value for key, value in settings.items() if value != "adam"}
