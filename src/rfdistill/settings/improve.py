"""The settings of the `improve` command."""

import re
from dataclasses import dataclass
from typing import Any

from rfdistill.errors import UserError, require
from rfdistill.settings.checks import check_at_least, check_one_of
from rfdistill.settings.data import MIN_IMAGES
from rfdistill.settings.recipe import TrainingRecipe

CORRECTIONS = ("directions", "spans", "solver", "paths", "matching")
LEARN_FROM_PATHS = frozenset({"solver", "paths"})  # the corrections whose targets are the teacher's paths from noise
FOLLOW_PATHS = LEARN_FROM_PATHS | {"spans"}  # those that bring a few steps nearer to many of the teacher's
DIRECTIONS = ("early", "short", "self_sample")


@dataclass
class ImproveSettings:
    """The `improve` section of the config. `configs/improve/default.yaml` explains each key."""

    directions: list[str] | None
    early: str | None
    features: str | None
    search_samples: int | None
    search_trials: int
    confirm_samples: int | None
    own_samples: int
    batch_size: int
    control: bool
    short: TrainingRecipe
    self_sample: TrainingRecipe
    fold: TrainingRecipe
    budget: Any = None
    corrections: list[str] | None = None
    curve: list[int] | None = None

    def __post_init__(self) -> None:
        """Raise `UserError`, naming the config key, for a value that is out of range or fits no other setting."""
        for key, choices in (("directions", DIRECTIONS), ("corrections", CORRECTIONS)):
            require(getattr(self, key) != [], f"improve.{key} is empty: name at least one, or leave it unset.")
            for name in getattr(self, key) or ():
                check_one_of(f"improve.{key}", name, choices)
        require(
            not (self.directions and self.corrections) or "directions" in (self.corrections or ()),
            "The settings of the directions have no effect: add directions to improve.corrections, or leave them out.",
        )
        require(
            "spans" not in (self.corrections or ()) or not LEARN_FROM_PATHS & set(self.corrections or ()),
            "After spans, a network has no many-step paths for solver or paths to learn: leave spans out, or those.",
        )
        for key in ("search_samples", "confirm_samples", "own_samples"):
            check_at_least(f"improve.{key}", getattr(self, key), MIN_IMAGES)
        check_at_least("improve.search_trials", self.search_trials, 1)
        check_at_least("improve.batch_size", self.batch_size, 2)
        check_at_least("improve.curve", min(self.curve or [1]), 1)
        for key in ("short", "self_sample", "fold"):
            getattr(self, key).validate(f"improve.{key}")
        _ = self.passes_or_seconds  # raises if the budget cannot be parsed

    @property
    def passes_or_seconds(self) -> tuple[int | None, float | None]:
        """Parse `budget`, and return (forward passes, None) or (None, seconds). Both are None if it is unset."""
        if self.budget is None:
            return None, None
        match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?) ?(k?|s|m|mins?|minutes?|h|hours?)", str(self.budget))
        if match is None or not float(match[1]):
            raise UserError(
                f"improve.budget={self.budget} is no budget: give forward passes, as 175000, or time, as 20min."
            )
        amount, unit = float(match[1]), match[2]
        if unit in ("", "k"):
            return round(amount * (1000 if unit == "k" else 1)), None
        return None, amount * {"s": 1, "m": 60, "h": 3600}[unit[0]]
