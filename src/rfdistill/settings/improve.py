"""The settings of the `improve` command."""

import re
from dataclasses import dataclass
from typing import Any

from rfdistill.errors import UserError, require
from rfdistill.settings.checks import MAX_SCORED, MAX_STEPS, check_at_least, check_count, check_one_of
from rfdistill.settings.data import MIN_IMAGES

CORRECTIONS = ("directions", "solver", "paths", "matching")  # the short names of our stages, in their order
DIRECTIONS = ("early", "short", "self_sample")
TIME_LIMIT = 1800.0  # seconds, of a command without a budget
TEACHER_FEATURES = "own"  # the name of the features that are made of the teacher's hidden layers


@dataclass
class ImproveSettings:
    """The `improve` section of the config. `configs/improve/default.yaml` explains each key."""

    directions: list[str] | None
    early: str | None
    features: Any
    search_samples: int | None
    confirm_samples: int | None
    batch_size: int | None
    control: bool
    stages: Any
    budget: Any = None
    corrections: list[str] | None = None
    curve: list[int] | None = None
    lora: int | None = None
    unseen: list[str] | None = None

    def __post_init__(self) -> None:
        """Raise `UserError`, naming the config key, for a value that is out of range or fits no other setting."""
        for key, choices in (("directions", DIRECTIONS), ("corrections", CORRECTIONS)):
            require(getattr(self, key) != [], f"improve.{key} is empty: name at least one, or leave it unset.")
            for name in getattr(self, key) or ():
                check_one_of(f"improve.{key}", name, choices)
        require(
            not ((self.directions or self.early) and self.corrections) or "directions" in (self.corrections or ()),
            "The settings of the directions have no effect: add directions to improve.corrections, or leave them out.",
        )
        require(
            isinstance(self.stages, list) and self.stages,
            "improve.stages lists no stage: give each a _target_, as in [{_target_:rfdistill.stages.Paths}].",
        )
        for key in ("search_samples", "confirm_samples"):
            check_count(f"improve.{key}", getattr(self, key), MIN_IMAGES, MAX_SCORED)
        check_at_least("improve.lora", self.lora, 1)
        require(
            not (self.lora and self.corrections == ["solver"]),
            "improve.lora has no effect on solver, which changes no weight: unset it.",
        )
        check_count("improve.batch_size", self.batch_size, 2, MAX_SCORED)
        for calls in self.curve or ():
            check_count("improve.curve", calls, 1, MAX_STEPS)
        names = self.features if isinstance(self.features, list) else [self.features]
        require(
            self.features is None or (names and all(isinstance(name, str) for name in names)),
            f"improve.features={self.features} names no features: give a list, as [timm/resnet50.a1_in1k,own].",
        )
        if self.budget is not None:
            parse_budget(self.budget)

    def list_curve_calls(self, calls: int) -> list[int]:
        """Return the other numbers of calls to score the teacher at: those of `curve`, or twice or half `calls`."""
        return [2 * calls if calls <= 8 else calls // 2] if self.curve is None else self.curve


def parse_budget(budget: Any) -> tuple[str, float]:
    """Return a budget's unit, "passes" or "seconds", and its amount."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?) ?(k?|s|m|mins?|minutes?|h|hours?)", str(budget))
    if match is None or not float(match[1]):
        raise UserError(f"improve.budget={budget} is no budget: give forward passes, as 175000, or time, as 20min.")
    amount, unit = float(match[1]), match[2]
    if unit in ("", "k"):
        return "passes", round(amount * (1000 if unit == "k" else 1))
    return "seconds", amount * {"s": 1, "m": 60, "h": 3600}[unit[0]]
