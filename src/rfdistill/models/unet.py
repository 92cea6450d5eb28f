"""A diffusers `UNet2DModel` as a velocity field."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import cache
from typing import Any

import torch
from diffusers import UNet2DModel
from torch import Tensor, nn

from rfdistill.data.images import Shape
from rfdistill.errors import UserError, brief, require
from rfdistill.flow import keys
from rfdistill.runtime.hardware import EXACT, Speed
from rfdistill.storage.formats import digest, weights_digest


@dataclass(frozen=True)
class Convention:
    """What a network is told and what it predicts.

    `noise_to_data` takes t·time_scale and predicts data − noise;
    `data_to_noise` takes (1 − t)·time_scale and predicts noise − data.
    """

    name: str = "noise_to_data"
    time_scale: float = 1000.0

    @property
    def sign(self) -> int:
        return 1 if self.name == "noise_to_data" else -1

    def timestep(self, t: Tensor) -> Tensor:
        # A float tensor: the U-Net would truncate a Python float to an integer.
        return (t if self.sign > 0 else 1 - t) * self.time_scale

    def record(self) -> dict[str, Any]:
        return {"convention": self.name, "time_scale": self.time_scale}


def _predict(unet: nn.Module, x: Tensor, timestep: Tensor, labels: Tensor | None) -> Tensor:
    return unet(x, timestep, labels, return_dict=False)[0]


@cache
def _compiled_predict() -> Callable[..., Tensor]:
    """One compiled function for all networks: those of one architecture share its graphs."""
    return torch.compile(_predict)


class UNetField(nn.Module):
    """The velocity data − noise at time t, in float32, whatever the network's convention and `speed`."""

    calls = 1

    def __init__(self, unet: UNet2DModel, convention: Convention, speed: Speed = EXACT) -> None:
        super().__init__()
        self.unet, self.convention, self.speed = unet, convention, speed

    def forward(self, x: Tensor, t: Tensor, labels: Tensor | None) -> Tensor:
        predict = _compiled_predict() if self.speed.compile else _predict
        with self.speed.autocast(x.device):
            output = predict(self.unet, x, self.convention.timestep(t), labels if self.conditional else None)
        return self.convention.sign * output.float()

    @property
    def conditional(self) -> bool:
        return self.unet.class_embedding is not None

    @property
    def config(self) -> dict[str, Any]:
        """The constructor's arguments, without what diffusers or another tool noted beside them."""
        known = inspect.signature(UNet2DModel.__init__).parameters
        return {key: value for key, value in self.unet.config.items() if key in known}

    @property
    def digest(self) -> str:
        return digest([self.config, asdict(self.convention), weights_digest(self.unet.state_dict())])

    def at(self, speed: Speed) -> "UNetField":
        """The same weights, run another way."""
        return UNetField(self.unet, self.convention, speed)

    def clone(self) -> "UNetField":
        return UNetField(copy.deepcopy(self.unet), self.convention, self.speed)

    def reinitialised(self, key: keys.Key) -> "UNetField":
        """The same architecture with new weights, on the same device."""
        return build(self.config, self.convention, key).placed(self.unet.device)

    def frozen(self) -> "UNetField":
        return self.requires_grad_(False).eval()

    def placed(self, device: torch.device) -> "UNetField":
        self.to(device)
        if device.type == "cuda":  # on a CPU, group norm is several times slower in this layout
            self.to(memory_format=torch.channels_last)
        return self

    @property
    def has_linear_head(self) -> bool:
        """Whether the output is `conv_out` alone. Skip blocks add to it, and Fourier time divides it."""
        skips = any(hasattr(block, "skip_conv") for block in self.unet.up_blocks)
        return not skips and self.config["time_embedding_type"] != "fourier"


def build(config: Mapping[str, Any], convention: Convention, key: keys.Key) -> UNetField:
    """A new network whose weights depend on `key` alone."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(keys.seed_of(key))
        try:
            unet = UNet2DModel(**config)
        except (TypeError, ValueError, IndexError) as error:
            raise UserError(f"network is no valid UNet2DModel ({brief(error)}): correct it.") from error
    return UNetField(unet, convention)


def config_for(network: Mapping[str, Any], shape: Shape, classes: int | None) -> dict[str, Any]:
    channels, height, width = shape
    size = height if height == width else [height, width]
    sizes = {"sample_size": size, "in_channels": channels, "out_channels": channels}
    return {**network, **sizes, "num_class_embeds": classes}


def image_size(config: Mapping[str, Any]) -> list[int] | None:
    size = config.get("sample_size")
    return [size, size] if isinstance(size, int) else size and list(size)


def check_divisible(config: Mapping[str, Any], shape: Shape) -> None:
    levels = len(config["block_out_channels"])
    factor = 2 ** (levels - 1)
    require(
        shape[1] % factor == 0 and shape[2] % factor == 0,
        f"A network of {levels} levels needs image sides that divide by {factor}, and the images are "
        f"{shape[1]} × {shape[2]}: set data.image_size to a multiple of {factor}, or use fewer levels.",
    )


@torch.no_grad()
def weight_step(origin: UNetField, *steps: tuple[float, UNetField]) -> UNetField:
    """The network with weights θ + Σ ξ_k(θ_k − θ), for steps (ξ_k, θ_k) from the `origin` θ."""
    stepped = origin.clone()
    for xi, towards in steps:
        for weight, a, b in zip(stepped.parameters(), origin.parameters(), towards.parameters(), strict=True):
            weight.add_(b - a, alpha=xi)
    return stepped
