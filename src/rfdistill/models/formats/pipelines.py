"""Folders of several diffusers components: a pipeline, or an accelerate checkpoint with `unet` and `unet_ema`."""

import json
import logging
import math
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rfdistill.errors import require
from rfdistill.storage import atomic
from rfdistill.storage.formats import read_json

log = logging.getLogger(__name__)

NETWORK_CLASSES = ("UNet2DModel", "DiTTransformer2DModel", "UNet2DConditionModel", "UNet1DModel")
_OTHER_NETWORKS = "use one that has, or for a text-to-image pipeline add data=prompts data.root=FILE."
WEIGHTS_STEM = "diffusion_pytorch_model"
INDEX_FILE, _SCHEDULER_FILE = "model_index.json", "scheduler_config.json"


def list_index(index: Mapping[str, Any]) -> dict[str, list[str]]:
    """Return the library and the class of each component in a pipeline's `index`, by name."""
    return {name: entry for name, entry in index.items() if isinstance(entry, list) and entry[0] and name[0] != "_"}


def list_components(folder: Path) -> dict[str, str]:
    """Return the class name of each component in `folder`, by subfolder, or {} if its files lie at the top."""
    if (folder / INDEX_FILE).is_file():
        classes = {name: entry[-1] for name, entry in list_index(read_json(folder / INDEX_FILE)).items()}
        networks = [folder / name for name, class_name in classes.items() if class_name in NETWORK_CLASSES]
        is_flat = networks and (folder / "config.json").is_file() and not any(map(Path.is_dir, networks))
        return {} if is_flat else classes
    configs = [] if (folder / "config.json").exists() else sorted(folder.glob("*/config.json"))
    return {path.parent.name: read_json(path).get("_class_name") for path in configs}


def list_networks(folder: Path) -> list[str]:
    """Return the names of the subfolders of `folder` that hold a flow network."""
    # The first DiT pipelines name their transformer by its old class.
    return [name for name, kind in list_components(folder).items() if kind in (*NETWORK_CLASSES, "Transformer2DModel")]


def find_network_folder(folder: Path, requested: str | None = None) -> Path:
    """Return the folder that holds the flow network: a pipeline's subfolder, or `folder` itself for a single model.

    Among a pipeline's networks it takes the one `requested`, else the EMA, else the only one.
    """
    components, names = list_components(folder), list_networks(folder)
    if requested is not None:
        require(
            requested in names,
            f"teacher.weights={requested} is no network in {folder}: use one of {names}, or unset it.",
        )
        return folder / requested
    if not components:
        return folder
    names = [name for name in names if "ema" in name.split("_")] or names
    class_names = ", ".join(map(str, components.values()))
    require(names, f"{folder} has no {' or '.join(NETWORK_CLASSES)}, only {class_names}: {_OTHER_NETWORKS}")
    require(len(names) == 1, f"{folder} has several networks: set teacher.weights={' or '.join(names)}.")
    return folder / names[0]


def find_vae_folder(folder: Path) -> Path | None:
    """Return the subfolder that holds a pipeline's autoencoder, or None if there is none."""
    names = [name for name in list_components(folder) if name in ("vae", "vqvae")] if folder.is_dir() else []
    return folder / names[0] if names else None


def read_scheduler_config(folder: Path) -> dict[str, Any]:
    """Return the config of the scheduler that `folder` comes with, or {} if there is none."""
    path = _find_scheduler_file(folder)
    return read_json(path) if path.is_file() else {}


def _find_scheduler_file(folder: Path) -> Path:
    """Return where a scheduler's config is: in its subfolder, or at the top, as in the Hub's first pipelines."""
    return folder / _SCHEDULER_FILE if (folder / _SCHEDULER_FILE).is_file() else folder / "scheduler" / _SCHEDULER_FILE


def read_scheduler_shift(folder: Path) -> float | None:
    """Return the timestep shift of the pipeline's flow scheduler, or None if it has no fixed one.

    Warns of a scheduler option that rfdistill's samplers do not follow.
    """
    config = read_scheduler_config(folder)
    options = [key for key, value in config.items() if value and (key.startswith("use_") or key == "shift_terminal")]
    if others := [key for key in options if key != "use_flow_sigmas"]:
        log.warning("The scheduler's %s is not followed: set eval.shift to the shift that you sample with.", others[0])
    return get_fixed_shift(config)


def get_fixed_shift(config: Mapping[str, Any]) -> float | None:
    """Return the timestep shift in a scheduler's `config`, or None if it has none, or one that depends on the size."""
    if config.get("use_dynamic_shifting"):
        return None
    shift = config.get(_get_shift_key(config))
    return float(shift) if isinstance(shift, int | float) and math.isfinite(shift) else None


def copy_other_components(source: Path, network_folder: Path, target: Path) -> None:
    """Copy the pipeline `source` to `target`, with its index and code but without `network_folder`.

    Where the network lies at the top, that is only any index and scheduler beside it.
    """
    for file in (*source.glob(INDEX_FILE), *source.glob(_SCHEDULER_FILE)):
        shutil.copyfile(file, target / file.name)
    if network_folder != source:
        for name in list_components(source).keys() - {network_folder.name}:
            atomic.copy_files(source / name, target / name)
        for file in source.glob("*.py"):
            shutil.copyfile(file, target / file.name)


def write_scheduler_shift(folder: Path, shift: float) -> None:
    """Set the shift of an exported pipeline's scheduler, if any, so that it samples on the grid that was scored."""
    config = read_scheduler_config(folder)
    key = _get_shift_key(config)
    # A config may leave the shift at its default, and a scheduler for diffusion has none.
    has_shift = key in config or config.get("use_flow_sigmas") or "FlowMatch" in config.get("_class_name", "")
    if has_shift and config.get(key) != shift:
        update_scheduler(folder, {key: shift})


def _get_shift_key(config: Mapping[str, Any]) -> str:
    """Return the key from which a scheduler reads its shift: multistep solvers that run a flow have their own."""
    return "flow_shift" if config.get("use_flow_sigmas") else "shift"


def update_scheduler(folder: Path, changes: dict[str, Any]) -> None:
    """Change these options of an exported pipeline's scheduler."""
    # Not strict JSON: diffusers writes -Infinity into some configs.
    atomic.write_text(
        _find_scheduler_file(folder), json.dumps(read_scheduler_config(folder) | changes, indent=2) + "\n"
    )


def remove_scheduler(folder: Path) -> None:
    """Take any scheduler out of an exported pipeline, so that nothing samples the network with it."""
    shutil.rmtree(folder / "scheduler", ignore_errors=True)
    (folder / _SCHEDULER_FILE).unlink(missing_ok=True)
    if (folder / INDEX_FILE).is_file():
        index = read_json(folder / INDEX_FILE)
        atomic.write_json(folder / INDEX_FILE, {name: entry for name, entry in index.items() if name != "scheduler"})


def write_scheduler(folder: Path, config: dict[str, Any]) -> None:
    """Give an exported pipeline the stock scheduler of this `config`."""
    atomic.write_json(_find_scheduler_file(folder), config)
    if (folder / INDEX_FILE).is_file():
        index = read_json(folder / INDEX_FILE) | {"scheduler": ["diffusers", config["_class_name"]]}
        if index.get("_class_name") == "DDPMPipeline":
            index["_class_name"] = "DDIMPipeline"
        atomic.write_json(folder / INDEX_FILE, index)


def list_weight_files(folder: Path) -> dict[Path, str]:
    """Return the files of a model's weights, each with its variant, as in diffusion_pytorch_model.fp16.safetensors."""
    files = sorted(file for file in folder.glob(f"{WEIGHTS_STEM}*") if file.suffix != ".json")
    return {file: "".join(file.suffixes[:-1]).lstrip(".").partition("-")[0] for file in files}


def find_variant(folder: Path) -> str | None:
    """Return the variant of a model's weights to load, or None if there is a plain file."""
    return min(list_weight_files(folder).values(), default=None) or None
