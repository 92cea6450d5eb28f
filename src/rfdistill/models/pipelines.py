"""diffusers pipeline folders: which part is the network, and copying the others."""

import shutil
from pathlib import Path

from rfdistill.errors import require
from rfdistill.storage import atomic
from rfdistill.storage.formats import read_json

_PIPELINE_INDEX = "model_index.json"


def pipeline_parts(folder: Path) -> dict[str, list[str]]:
    """Component name → [library, class]. Empty for a plain model folder."""
    index = folder / _PIPELINE_INDEX
    entries = read_json(index) if index.is_file() else {}
    return {name: kind for name, kind in entries.items() if isinstance(kind, list) and kind[0] and name[0] != "_"}


def unet_folder(folder: Path) -> Path:
    """Where the U-Net is: `folder` itself, or a part of the pipeline in it."""
    parts = pipeline_parts(folder)
    if not parts:
        return folder
    require(
        not {"vae", "vqvae"} & set(parts),
        f"{folder} is a latent pipeline, and only pixel-space models work: use one without an autoencoder.",
    )
    names = [name for name, kind in parts.items() if kind[-1] == "UNet2DModel"]
    require(len(names) == 1, f"The pipeline {folder} has {len(names)} UNet2DModel parts: point to one model.")
    return folder / names[0]


def copy_pipeline(source: Path, target: Path) -> None:
    """All of a pipeline but its U-Net; nothing for a plain model folder."""
    unet = unet_folder(source)
    if unet != source:
        for name in pipeline_parts(source).keys() - {unet.name}:
            atomic.copy_files(source / name, target / name)
        for file in (source / _PIPELINE_INDEX, *source.glob("*.py")):
            shutil.copyfile(file, target / file.name)
