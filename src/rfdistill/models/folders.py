"""Reading and writing one U-Net as a diffusers folder."""

import pickle
import shutil
from pathlib import Path

import torch
from diffusers import UNet2DModel
from safetensors import SafetensorError

from rfdistill.errors import UserError, brief, require
from rfdistill.models.unet import Convention, UNetField
from rfdistill.storage import atomic
from rfdistill.storage.formats import FORMAT_VERSION, read_json, read_versioned

MANIFEST = "rfdistill.json"
_PIPELINE_INDEX = "model_index.json"
_WEIGHTS = "diffusion_pytorch_model"


def save(field: UNetField, folder: Path) -> None:
    with atomic.folder(folder) as temporary:
        write_unet(field, temporary)
        atomic.write_json(temporary / MANIFEST, {"format_version": FORMAT_VERSION, **field.convention.record()})


def write_unet(field: UNetField, folder: Path) -> None:
    # A new model from the bare config: contiguous weights, and no trace of the path that it was read from.
    with torch.device("meta"):
        unet = UNet2DModel(**field.config)
    state = {name: value.detach().cpu().contiguous() for name, value in field.unet.state_dict().items()}
    unet.load_state_dict(state, assign=True)
    try:
        unet.save_pretrained(folder)
    except SafetensorError as error:  # how it reports a full disk
        raise OSError(f"Cannot write {folder} ({brief(error)})") from error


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


def load(folder: Path, convention: str | None = None, time_scale: float | None = None) -> UNetField:
    """A frozen float32 field. What is not given comes from the folder if we wrote it, else is our own."""
    require(folder.is_dir(), f"{folder} is not a folder: give the folder that save_pretrained wrote.")
    stored = read_versioned(folder / MANIFEST) if (folder / MANIFEST).is_file() else Convention().record()
    require(
        len(stored.get("weights", ())) < 2,
        f"{folder} is a mixture of several networks: give one of its subfolders, or sample from it.",
    )
    chosen = Convention(convention or stored["convention"], float(time_scale or stored["time_scale"]))
    return UNetField(read_unet(unet_folder(folder)), chosen).frozen()


def read_unet(folder: Path) -> UNet2DModel:
    path = folder / "config.json"
    require(path.is_file(), f"{folder} has no config.json: give a diffusers model or pipeline folder.")
    config = read_json(path)
    kind = config.get("_class_name", "UNet2DModel") if isinstance(config, dict) else None
    require(kind == "UNet2DModel", f"{folder} holds a {kind}: only a diffusers UNet2DModel is supported.")
    require(
        path.read_bytes().lstrip()[:1] == b"{" and b"\0" not in path.read_bytes(),
        f"{path} is in UTF-16 or starts with a byte-order mark, which diffusers cannot read: save it as UTF-8.",
    )
    names = sorted(file.name.split(".") for file in folder.glob(f"{_WEIGHTS}*"))
    require(names, f"{folder} has no {_WEIGHTS}.safetensors: copy the weights beside config.json.")
    # As in diffusion_pytorch_model.fp16.safetensors, when there is no plain file.
    variant = names[0][1] if all(len(parts) == 3 for parts in names) else None
    try:
        unet, report = UNet2DModel.from_pretrained(
            folder, variant=variant, local_files_only=True, output_loading_info=True
        )
    except (OSError, ValueError, RuntimeError, TypeError, KeyError, pickle.UnpicklingError) as error:
        raise UserError(
            f"The weights in {folder} cannot be loaded ({brief(error)}): "
            "check that they are whole, hold tensors only and match config.json."
        ) from error
    # diffusers would fill missing weights at random.
    odd = [*report["missing_keys"], *report["unexpected_keys"]]
    require(not odd, f"The weights in {folder} do not match config.json, as in {odd[:1]}: save the model again.")
    return unet.float()
