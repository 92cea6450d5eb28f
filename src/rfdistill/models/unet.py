"""The network that we train ourselves: a diffusers `UNet2DModel`."""

from collections.abc import Mapping
from typing import Any

import torch
from diffusers import UNet2DModel
from diffusers.models.resnet import ResnetBlock2D

from rfdistill.errors import UserError, require, summarize_error
from rfdistill.flow import keys
from rfdistill.models.convention import Convention
from rfdistill.models.formats.diffusers_folder import DiffusersAdapter
from rfdistill.models.network import Network, build_untrained


def build_unet(config: Mapping[str, Any], convention: Convention, key: keys.Key) -> Network:
    try:
        with torch.device("meta"):
            form = DiffusersAdapter.from_model(UNet2DModel(**config))
    except (TypeError, ValueError, IndexError) as error:
        raise UserError(f"network is no valid UNet2DModel ({summarize_error(error)}): correct it.") from error
    return build_untrained(form, convention, key)


def build_unet_for_images(
    network: Mapping[str, Any], shape: tuple[int, ...], labels: int | None, convention: Convention, key: keys.Key
) -> Network:
    """A new U-Net that is known to run on such images."""
    channels, height, width = shape
    size = height if height == width else [height, width]
    sizes = {"sample_size": size, "in_channels": channels, "out_channels": channels}
    built = build_unet({**network, **sizes, "num_class_embeds": labels}, convention, key).freeze()
    built.adapter.bind_input(built.module, shape, labels or 0)
    try:
        output = built(torch.zeros(2, *shape), torch.zeros(2), torch.zeros(2, dtype=torch.long))
    except (RuntimeError, ValueError, TypeError) as error:
        raise UserError(f"network cannot run on these images ({summarize_error(error)}): correct it.") from error
    require(output.isfinite().all(), "network is not finite at t = 0: use a positional time embedding.")
    return built


def zero_last_layers(network: Network) -> None:
    """Each residual block then starts as its shortcut, and the velocity as 0, as in DDPM (arXiv 2006.11239)."""
    blocks = [layer for layer in network.modules() if isinstance(layer, ResnetBlock2D)]
    for layer in (network.module.get_submodule("conv_out"), *(block.conv2 for block in blocks)):
        for weight in layer.parameters():
            torch.nn.init.zeros_(weight)
