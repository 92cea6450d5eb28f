"""Builders of the network that rfdistill trains from scratch: a diffusers `UNet2DModel`."""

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
    """Build an untrained `UNet2DModel(**config)`, whose initial weights are seeded by `key`."""
    try:
        with torch.device("meta"):
            adapter = DiffusersAdapter.from_model(UNet2DModel(**config))
    except (TypeError, ValueError, IndexError) as error:
        raise UserError(f"network is no valid UNet2DModel ({summarize_error(error)}): correct it.") from error
    return build_untrained(adapter, convention, key)


def build_unet_for_images(
    config: Mapping[str, Any], shape: tuple[int, ...], num_labels: int | None, convention: Convention, key: keys.Key
) -> Network:
    """Build an untrained, frozen U-Net for inputs of `shape` `(C, H, W)`, and check that it runs on them.

    `num_labels` is the size of its class embedding, or None for an unconditional network.
    """
    channels, height, width = shape
    size = height if height == width else [height, width]
    sizes = {"sample_size": size, "in_channels": channels, "out_channels": channels}
    network = build_unet({**config, **sizes, "num_class_embeds": num_labels}, convention, key).freeze()
    network.adapter.bind_input(network.module, shape, num_labels or 0)
    check_runs(network, shape)
    return network


def check_runs(network: Network, shape: tuple[int, ...]) -> None:
    """Raise `UserError` unless an untrained `network` gives a finite output for points of `shape` at t = 0."""
    x = torch.zeros(2, *shape)
    try:
        output = network(x, torch.zeros(2), network.make_stand_in(x))
    except (RuntimeError, ValueError, TypeError) as error:
        raise UserError(f"network cannot run on these images ({summarize_error(error)}): correct it.") from error
    require(output.isfinite().all(), "network is not finite at t = 0: use a positional time embedding.")


def zero_last_layers(network: Network) -> None:
    """Zero, in place, the network's output layer and the last convolution of each residual block.

    Each block then starts as its shortcut, and the velocity as 0, as in DDPM (arXiv 2006.11239).
    """
    blocks = [layer for layer in network.modules() if isinstance(layer, ResnetBlock2D)]
    last = [layer for name, layer in network.module.named_modules() if name.rpartition(".")[2] in ("conv_out", "head")]
    for layer in (*last, *(block.conv2 for block in blocks)):
        for weight in layer.parameters():
            torch.nn.init.zeros_(weight)
