"""How one network is optimised."""

from dataclasses import dataclass, fields
from typing import Any

from rfdistill.errors import require
from rfdistill.settings.checks import check_at_least, check_fraction, check_one_of, check_positive


@dataclass
class TrainingRecipe:
    """`decay` is the final share of steps over which the rate falls to 0."""

    steps: int
    lr: float
    warmup: int
    decay: float
    ema: float
    optimizer: str = "adam"

    def as_kwargs(self) -> dict[str, Any]:
        """As `FlowModule` takes them, without what a subclass adds."""
        return {field.name: getattr(self, field.name) for field in fields(TrainingRecipe)}

    def validate(self, section: str) -> None:
        check_at_least(f"{section}.steps", self.steps, 1)
        check_one_of(f"{section}.optimizer", self.optimizer, ("adam", "muon"))
        check_positive(f"{section}.lr", self.lr)
        check_at_least(f"{section}.warmup", self.warmup, 0)
        require(0 <= self.decay <= 1, f"{section}.decay={self.decay} is out of range: use 0 to 1.")
        check_fraction(f"{section}.ema", self.ema)
