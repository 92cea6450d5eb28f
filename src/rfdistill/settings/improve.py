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
TEACHER_FEATURES = "own"  # the name of the features that are made of the teacher's hidden layers
_JUDGES_ONLY = ("classifier", "inception", "values", "sliced")  # they take stored samples, and so give no gradient


@dataclass
class ImproveSettings:
    """The `improve` section of the config. `configs/improve/default.yaml` explains each key."""

    directions: list[str] | None
    early: str | None
    features: Any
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
    lora: int | None = None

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
        check_at_least("improve.lora", self.lora, 1)
        require(
            not (self.lora and (self.directions or self.early or "directions" in (self.corrections or ()))),
            "The directions mix whole networks, and improve.lora trains an adapter: leave one of them out.",
        )
        require(
            not (self.lora and self.corrections == ["solver"]),
            "improve.lora has no effect on solver, which changes no weight: unset it.",
        )
        check_at_least("improve.search_trials", self.search_trials, 1)
        check_at_least("improve.batch_size", self.batch_size, 2)
        check_at_least("improve.curve", min(self.curve or [1]), 1)
        for key in ("short", "self_sample", "fold"):
            getattr(self, key).validate(f"improve.{key}")
        parse_budget(self.budget)
        self._check_features()

    def _check_features(self) -> None:
        """Raise `UserError` unless `features` is unset, one name, or a list of names that matching can train on."""
        require(":" not in str(self.features), "A function of yours can only judge: name it in eval.features.")
        if self.features is None or isinstance(self.features, str):
            return
        require(
            isinstance(self.features, list) and self.features and all(isinstance(name, str) for name in self.features),
            f"improve.features={self.features} names no features: give a list, as [timm/resnet50.a1_in1k,own].",
        )
        for name in self.features:
            require(
                name not in _JUDGES_ONLY,
                f"Matching cannot train on {name}, which is only a judge: list own, dinov2 or timm/<name> in "
                "improve.features.",
            )
        require(
            "matching" in (self.corrections or ["matching"]),
            "A list in improve.features has no effect without matching: add that to improve.corrections.",
        )

    @property
    def steering_features(self) -> str | None:
        """The features that steer the search in the judges' place: those of a single name, given without a list."""
        return self.features if isinstance(self.features, str) else None

    @property
    def matched_features(self) -> list[str] | None:
        """The features that the user wants matching to train on, or None for the default."""
        names = [self.features] if isinstance(self.features, str) else self.features or []
        return [name for name in dict.fromkeys(names) if name not in _JUDGES_ONLY] or None

    @property
    def passes_or_seconds(self) -> tuple[int | None, float | None]:
        """The `budget` as (forward passes, None) or (None, seconds). Both are None if it is unset."""
        return parse_budget(self.budget)


def parse_budget(budget: Any) -> tuple[int | None, float | None]:
    """Return a budget as (forward passes, None) or (None, seconds), or (None, None) if it is unset."""
    if budget is None:
        return None, None
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?) ?(k?|s|m|mins?|minutes?|h|hours?)", str(budget))
    if match is None or not float(match[1]):
        raise UserError(f"improve.budget={budget} is no budget: give forward passes, as 175000, or time, as 20min.")
    amount, unit = float(match[1]), match[2]
    if unit in ("", "k"):
        return round(amount * (1000 if unit == "k" else 1)), None
    return None, amount * {"s": 1, "m": 60, "h": 3600}[unit[0]]
