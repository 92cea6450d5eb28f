"""What a network is told, and what its output means."""

from dataclasses import asdict, dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Convention:
    """`noise_to_data` takes t·time_scale and predicts data − noise;
    `data_to_noise` takes (1 − t)·time_scale and predicts noise − data.
    """

    name: str = "noise_to_data"
    time_scale: float = 1000.0

    @property
    def sign(self) -> int:
        return 1 if self.name == "noise_to_data" else -1

    def timestep(self, t: Tensor) -> Tensor:
        # A float tensor: a diffusers U-Net would truncate a Python float to an integer.
        return (t if self.sign > 0 else 1 - t) * self.time_scale

    def record(self) -> dict[str, Any]:
        return {"convention": self.name, "time_scale": self.time_scale}

    def key(self) -> dict[str, Any]:
        """For digests."""
        return asdict(self)
