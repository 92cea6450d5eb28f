"""Checks of single values, each with a message that names the config key."""

import math
from collections.abc import Collection

from rfdistill.errors import require

# Far above any real use, so that a slip of the finger is refused before it fills the memory or the disk.
MAX_STEPS = 4_000  # of a sampler: the timesteps of the longest DDPMs
MAX_SCORED = 1_000_000  # samples or points that one score or one batch is made of
MAX_SAMPLES = 10_000_000  # that one command or call generates


def check_at_least(key: str, value: float | None, low: float) -> None:
    """Raise `UserError` unless the setting `key` is finite and at least `low`. None, for a default, passes."""
    require(
        value is None or (math.isfinite(value) and value >= low),
        f"{key}={value} is out of range: set it to {low} or more.",
    )


def check_count(key: str, value: int | None, low: int, high: int) -> None:
    """Raise `UserError` unless the setting `key` is from `low` to `high`. None, for a default, passes."""
    require(value is None or low <= value <= high, f"{key}={value} is out of range: use {low:,} to {high:,}.")


def check_positive(key: str, value: float) -> None:
    """Raise `UserError` unless the setting `key` is finite and above 0."""
    require(math.isfinite(value) and value > 0, f"{key}={value} is out of range: use a finite number above 0.")


def check_fraction(key: str, value: float) -> None:
    """Raise `UserError` unless the setting `key` lies in [0, 1)."""
    require(0 <= value < 1, f"{key}={value} is out of range: use a number from 0 up to, but not, 1.")


def check_one_of(key: str, value: object, choices: Collection[object]) -> None:
    """Raise `UserError`, listing the `choices`, unless the setting `key` is one of them."""
    require(value in choices, f"{key}={value} is not known: use one of {', '.join(map(str, choices))}.")
