"""The settings with which one network is trained."""

from dataclasses import dataclass, fields
from typing import Any

from rfdistill.errors import require
from rfdistill.settings.checks import check_at_least, check_fraction, check_one_of, check_positive


@dataclass
class TrainingRecipe:
    """The optimiser, learning rate schedule and EMA with which one network is trained.

    The learning rate rises over `warmup` steps, and falls to 0 over the final share `decay` of the steps.
    `ema` is the decay of the weights' moving average.
    """

    steps: int
    lr: float
    warmup: int
    decay: float
    ema: float
    optimizer: str = "adam"

    def as_kwargs(self) -> dict[str, Any]:
        """Return the recipe as keyword arguments of `FlowModule`, without the fields that a subclass adds."""
        return {field.name: getattr(self, field.name) for field in fields(TrainingRecipe)}

    def validate(self, section: str) -> None:
        """Raise `UserError` for a value that is out of range, naming its key under the config's `section`."""
        check_at_least(f"{section}.steps", self.steps, 1)
        check_one_of(f"{section}.optimizer", self.optimizer, ("adam", "muon"))
        if self.lr is not None:
            check_positive(f"{section}.lr", self.lr)
        check_at_least(f"{section}.warmup", self.warmup, 0)
        require(0 <= self.decay <= 1, f"{section}.decay={self.decay} is out of range: use 0 to 1.")
        check_fraction(f"{section}.ema", self.ema)
