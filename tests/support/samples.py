"""Small networks and image folders."""

import numpy as np
from PIL import Image
from sklearn.datasets import load_digits

from rfdistill.models import unet
from rfdistill.models.convention import Convention
from rfdistill.settings.data import DataSettings
from rfdistill.settings.teacher import TeacherSettings

NETWORK = {
    "block_out_channels": [8, 8],
    "down_block_types": ["DownBlock2D", "DownBlock2D"],
    "up_block_types": ["UpBlock2D", "UpBlock2D"],
    "layers_per_block": 1,
    "norm_num_groups": 4,
    "add_attention": False,
}


def network(seed=0, shape=(1, 8, 8), classes=10, convention="noise_to_data", **changes):
    sizes = {"sample_size": shape[1], "in_channels": shape[0], "out_channels": shape[0], "num_class_embeds": classes}
    return unet.build_unet(NETWORK | sizes | changes, Convention(convention), (seed,)).freeze()


def data_settings(name="digits", root=None, **changes):
    values = {"image_size": None, "channels": None, "validation": None, "split_seed": 0, "flips": False}
    return DataSettings(name, root and str(root), **{**values, "max_pixels": 10**6, **changes})


def digit_folder(root, count=200, labelled=True):
    digits = load_digits()
    for index, (image, label) in enumerate(zip(digits.images[:count], digits.target, strict=False)):
        folder = root / str(label) if labelled else root
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.round(image * 255 / 16).astype(np.uint8)).save(folder / f"{index}.png")
    return root


def teacher_settings(**changes):
    recipe = {"steps": 1, "lr": 1.0, "warmup": 0, "decay": 0.0, "ema": 0.0}
    reading = {"convention": None, "time_scale": None, "extra_classes": 0, "check": True, "conditional": True}
    return TeacherSettings(**{**recipe, **reading, **changes})
