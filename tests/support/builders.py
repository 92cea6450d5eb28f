"""Builds the small networks, settings and image folders that tests start from."""

import numpy as np
import torch
from PIL import Image
from sklearn.datasets import load_digits
from support import user_networks

from rfdistill.models import unet
from rfdistill.models.convention import Convention
from rfdistill.settings.data import DataSettings
from rfdistill.settings.teacher import TeacherSettings

NETWORKS_FILE = user_networks.__file__  # for teacher.network=FILE:CLASS
DIGIT_IMAGES, DIGIT_LABELS = user_networks.load_digit_tensors()  # in [0, 1]
DIGIT_POINTS = 2 * DIGIT_IMAGES - 1  # in [-1, 1]
TINY_UNET = {
    "block_out_channels": [8, 8],
    "down_block_types": ["DownBlock2D", "DownBlock2D"],
    "up_block_types": ["UpBlock2D", "UpBlock2D"],
    "layers_per_block": 1,
    "norm_num_groups": 4,
    "add_attention": False,
}


def build_seeded(factory, *arguments, **options):
    """Seed torch's global generator, and then call `factory`."""
    torch.manual_seed(0)
    return factory(*arguments, **options)


def call_xty(module, x, t, y):
    """Call `module` as (x, t, y), with nothing converted. It is the usual `call` of `train_flow`."""
    return module(x, t, y)


def build_tiny_unet(seed=0, shape=(1, 8, 8), classes=10, convention="noise_to_data", **changes):
    """Return a frozen, untrained diffusers U-Net as a `Network`. `changes` override its diffusers config."""
    sizes = {"sample_size": shape[1], "in_channels": shape[0], "out_channels": shape[0], "num_class_embeds": classes}
    return unet.build_unet(TINY_UNET | sizes | changes, Convention(convention), (seed,)).freeze()


def make_data_settings(name="digits", root=None, **changes):
    values = {"image_size": None, "channels": None, "validation": None, "split_seed": 0, "flips": False}
    return DataSettings(name, root and str(root), **{**values, "max_pixels": 10**6, **changes})


def write_digit_folder(root, count=200, labelled=True):
    """Write `count` digits as PNGs under `root`, in a subfolder for each class if `labelled`, and return `root`."""
    digits = load_digits()
    for index, (image, label) in enumerate(zip(digits.images[:count], digits.target, strict=False)):
        folder = root / str(label) if labelled else root
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.round(image * 255 / 16).astype(np.uint8)).save(folder / f"{index}.png")
    return root


def make_teacher_settings(**changes):
    recipe = {"steps": 1, "lr": 1.0, "warmup": 0, "decay": 0.0, "ema": 0.0}
    detection = {"convention": None, "time_scale": None, "extra_classes": 0, "check": True, "conditional": True}
    return TeacherSettings(**{**recipe, **detection, **changes})


@torch.no_grad()
def extrapolate_weights(origin, *steps):
    """Return the network with weights θ + Σ ξ_k(θ_k − θ), for `steps` (ξ_k, θ_k) from the `origin` θ."""

    def list_tensors(network):
        return [*network.parameters(), *(buffer for buffer in network.buffers() if buffer.is_floating_point())]

    result = origin.clone()
    for xi, target in steps:
        for weight, a, b in zip(*map(list_tensors, (result, origin, target)), strict=True):
            weight.add_(torch.where(a == b, 0, b - a), alpha=xi)  # an attention mask may hold infinities
    return result
