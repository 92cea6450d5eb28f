"""A diffusers `UNet2DModel`: the network that we train ourselves."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from diffusers import UNet2DModel
from safetensors import SafetensorError
from torch import Tensor, nn

from rfdistill.data.images import Shape
from rfdistill.errors import UserError, brief, require
from rfdistill.flow import keys
from rfdistill.models import pipelines
from rfdistill.models.convention import Convention
from rfdistill.models.network import Form, Network, untrained


@dataclass(frozen=True, eq=False)
class UNetForm(Form):
    """`source` is the folder that it was read from, if any."""

    config: dict[str, Any]
    source: Path | None = None
    uses_all_weights = True

    @classmethod
    def of(cls, unet: UNet2DModel, source: Path | None = None) -> "UNetForm":
        """The constructor's arguments, without what diffusers or another tool noted beside them."""
        known = inspect.signature(UNet2DModel.__init__).parameters
        return cls({key: value for key, value in unet.config.items() if key in known}, source)

    @property
    def conditional(self) -> bool:
        return bool(self.config["num_class_embeds"] or self.config["class_embed_type"])

    @property
    def architecture(self) -> dict[str, Any]:
        return self.config

    def call(self, module: nn.Module, x: Tensor, time: Tensor, labels: Tensor | None) -> Tensor:
        return module(x, time, labels, return_dict=False)[0]

    def build(self) -> nn.Module:
        return UNet2DModel(**self.config)

    def keep(self, module: nn.Module, folder: Path) -> None:
        # A new model from the bare config: contiguous weights, and no trace of the path that it was read from.
        with torch.device("meta"):
            unet = UNet2DModel(**self.config)
        state = {name: value.detach().cpu().contiguous() for name, value in module.state_dict().items()}
        unet.load_state_dict(state, assign=True)
        try:
            unet.save_pretrained(folder)
        except SafetensorError as error:  # how it reports a full disk
            raise OSError(f"Cannot write {folder} ({brief(error)})") from error

    def deliver(self, module: nn.Module, folder: Path) -> str:
        place = "."
        if self.source is not None:
            pipelines.copy_pipeline(self.source, folder)
            place = pipelines.unet_folder(self.source).relative_to(self.source).as_posix()
        self.keep(module, folder / place)
        return place


def build(config: Mapping[str, Any], convention: Convention, key: keys.Key) -> Network:
    try:
        with torch.device("meta"):
            form = UNetForm.of(UNet2DModel(**config))
    except (TypeError, ValueError, IndexError) as error:
        raise UserError(f"network is no valid UNet2DModel ({brief(error)}): correct it.") from error
    return untrained(form, convention, key)


def for_images(
    network: Mapping[str, Any], shape: Shape, classes: int | None, convention: Convention, key: keys.Key
) -> Network:
    """A new U-Net that is known to run on such images."""
    channels, height, width = shape
    size = height if height == width else [height, width]
    sizes = {"sample_size": size, "in_channels": channels, "out_channels": channels}
    built = build({**network, **sizes, "num_class_embeds": classes}, convention, key).frozen()
    check_divisible(built.form.architecture, shape)
    try:
        output = built(torch.zeros(2, *shape), torch.zeros(2), torch.zeros(2, dtype=torch.long))
    except (RuntimeError, ValueError, TypeError) as error:
        raise UserError(f"network cannot run on these images ({brief(error)}): correct it.") from error
    require(output.isfinite().all(), "network is not finite at t = 0: use a positional time embedding.")
    return built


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
