"""Reading and writing one U-Net as a diffusers folder."""

import pickle
from pathlib import Path

from diffusers import UNet2DModel

from rfdistill.errors import UserError, brief, require
from rfdistill.models.convention import Convention
from rfdistill.models.network import Network
from rfdistill.models.pipelines import unet_folder
from rfdistill.models.unet import UNetForm
from rfdistill.storage import atomic
from rfdistill.storage.formats import FORMAT_VERSION, read_json, read_versioned

MANIFEST = "rfdistill.json"
_WEIGHTS = "diffusion_pytorch_model"


def save(field: Network, folder: Path) -> None:
    with atomic.folder(folder) as temporary:
        field.form.keep(field.module, temporary)
        atomic.write_json(temporary / MANIFEST, {"format_version": FORMAT_VERSION, **field.convention.record()})


def load(folder: Path, convention: str | None = None, time_scale: float | None = None) -> Network:
    """A frozen float32 field. What is not given comes from the folder if we wrote it, else is our own."""
    require(folder.is_dir(), f"{folder} is not a folder: give the folder that save_pretrained wrote.")
    stored = read_versioned(folder / MANIFEST) if (folder / MANIFEST).is_file() else Convention().record()
    require(
        len(stored.get("weights", ())) < 2,
        f"{folder} is a mixture of several networks: give one of its subfolders, or sample from it.",
    )
    chosen = Convention(convention or stored["convention"], float(time_scale or stored["time_scale"]))
    unet = read_unet(unet_folder(folder))
    return Network(unet, UNetForm.of(unet, folder), chosen).frozen()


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
